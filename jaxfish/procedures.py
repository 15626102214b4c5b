"""Management procedures, for `jaxfish.MSE`."""

from jaxfish.simulation.mse.procedures import ConstantCatch, History, IndexTrend, Procedure
from jaxfish.simulation.mse.schaefer import Schaefer

__all__ = ["ConstantCatch", "History", "IndexTrend", "Procedure", "Schaefer"]
