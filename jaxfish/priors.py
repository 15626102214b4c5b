"""Prior distributions. Each is a density of the parameter that it is attached to."""

from jaxfish.biology.leslie import leslie
from jaxfish.inference.distributions.priors import (
    Beta,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    Prior,
    Uniform,
)

__all__ = ["Beta", "Gamma", "InverseGamma", "LogNormal", "Normal", "Prior", "Uniform", "leslie"]
