"""Densities that mixed models need, and that JAX lacks or differentiates slowly."""

from jaxfish.inference.densities import dirichlet_multinomial_logpmf, negative_binomial_logpmf
from jaxfish.inference.fields import AR1, RandomWalk, Separable, SparsePrecision

__all__ = [
    "AR1",
    "RandomWalk",
    "Separable",
    "SparsePrecision",
    "dirichlet_multinomial_logpmf",
    "negative_binomial_logpmf",
]
