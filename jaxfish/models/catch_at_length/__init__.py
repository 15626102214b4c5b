"""The sex-structured catch-at-length model."""

from jaxfish.models.catch_at_length.model import CatchAtLength

__all__ = ["CatchAtLength"]
