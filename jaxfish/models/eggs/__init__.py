"""Eggs per recruit, from lengths."""

from jaxfish.models.eggs.model import EggsPerRecruit

__all__ = ["EggsPerRecruit"]
