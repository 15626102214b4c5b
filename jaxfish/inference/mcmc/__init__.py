"""Sampling with NUTS."""
