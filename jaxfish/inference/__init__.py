"""The Laplace engine. It knows nothing about fish."""
