"""The age-structured production model."""

from jaxfish.models.aspm.model import ASPM

__all__ = ["ASPM"]
