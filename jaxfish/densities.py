"""Densities that mixed models need, and that JAX lacks or differentiates slowly."""

from jaxfish.inference.distributions.densities import (
    dirichlet_multinomial_logpmf,
    logistic_normal_logpdf,
    lognormal_logpdf,
    negative_binomial_logpmf,
)
from jaxfish.inference.distributions.fields import AR1, RandomWalk, Separable, Unstructured
from jaxfish.inference.distributions.matern import matern_correlation
from jaxfish.inference.distributions.series import conway_maxwell_poisson_logpmf, tweedie_logpdf
from jaxfish.inference.distributions.sparse_fields import Intrinsic, SparsePrecision
from jaxfish.inference.distributions.spde import SPDE
from jaxfish.models.stock.parts import LogNormalError

__all__ = [
    "AR1",
    "SPDE",
    "Intrinsic",
    "LogNormalError",
    "RandomWalk",
    "Separable",
    "SparsePrecision",
    "Unstructured",
    "conway_maxwell_poisson_logpmf",
    "dirichlet_multinomial_logpmf",
    "logistic_normal_logpdf",
    "lognormal_logpdf",
    "matern_correlation",
    "negative_binomial_logpmf",
    "tweedie_logpdf",
]
