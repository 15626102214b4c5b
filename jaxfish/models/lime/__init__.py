"""The length-based integrated mixed-effects model."""

from jaxfish.models.lime.model import LIME

__all__ = ["LIME"]
