"""Readers and checks: files and DataFrames in, arrays out."""
