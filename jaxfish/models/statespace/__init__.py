"""The model behind `assess`: LIME's stock, with F and recruitment as states, in standard shapes."""

from jaxfish.models.statespace.model import StateSpace

__all__ = ["StateSpace"]
