"""The Laplace approximation, its derivatives, and standard errors."""
