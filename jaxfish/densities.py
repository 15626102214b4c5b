"""Densities that mixed models need, and that JAX lacks or differentiates slowly."""

from jaxfish.inference.distributions.densities import (
    dirichlet_multinomial_logpmf,
    negative_binomial_logpmf,
)
from jaxfish.inference.distributions.fields import AR1, RandomWalk, Separable, SparsePrecision
from jaxfish.models.stock.parts import LogNormalError

__all__ = [
    "AR1",
    "LogNormalError",
    "RandomWalk",
    "Separable",
    "SparsePrecision",
    "dirichlet_multinomial_logpmf",
    "negative_binomial_logpmf",
]
