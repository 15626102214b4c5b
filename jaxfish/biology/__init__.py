"""Population biology as small pure JAX functions."""
