"""The state-space surplus production model."""

from jaxfish.models.surplus.model import SurplusProduction

__all__ = ["SurplusProduction"]
