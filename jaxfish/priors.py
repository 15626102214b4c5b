"""Prior distributions. Each is a density of the parameter that it is attached to."""

from jaxfish.biology.leslie import leslie
from jaxfish.inference.priors import Beta, Gamma, InverseGamma, LogNormal, Normal, Uniform

__all__ = ["Beta", "Gamma", "InverseGamma", "LogNormal", "Normal", "Uniform", "leslie"]
