"""The length-based spawning potential ratio."""

from jaxfish.models.lbspr.model import LBSPR

__all__ = ["LBSPR"]
