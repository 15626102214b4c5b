"""Compiling, caching and scheduling kernels."""
