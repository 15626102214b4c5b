"""Distributions of observations, for a `Model` or for a part of LIME that you write yourself."""

from jaxfish.inference.distributions.observed import (
    Binomial,
    DirichletMultinomial,
    LogNormal,
    Multinomial,
    Normal,
    Poisson,
)
from jaxfish.models.lime.own import Observation, Population

__all__ = [
    "Binomial",
    "DirichletMultinomial",
    "LogNormal",
    "Multinomial",
    "Normal",
    "Observation",
    "Poisson",
    "Population",
]
