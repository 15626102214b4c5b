"""Von Bertalanffy's growth curve, fitted to fish that were both aged and measured."""

from jaxfish.models.growth.model import Growth

__all__ = ["Growth"]
