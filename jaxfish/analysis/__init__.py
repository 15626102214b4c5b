"""Diagnostics for any fit."""
