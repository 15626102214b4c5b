"""What the results of analyses share."""

import abc
from collections.abc import Sequence

import pandas as pd

from jaxfish.inference.results.reported import Reported


class AnalysisResult(abc.ABC):
    warnings: Sequence[str]

    def __repr__(self) -> str:
        lines = [self._brief().to_string(max_rows=60, float_format="{:.4g}".format)]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])

    @abc.abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result as one table."""

    @abc.abstractmethod
    def _brief(self) -> pd.DataFrame:
        """The table to print."""


def main_series(result: Reported) -> dict[str, str]:
    """The labels, by name, of the yearly estimates that a report draws."""
    problem = result._problem
    quantities = {name: problem.quantities[name] for name in problem.figures}
    return {
        name: quantity.label
        for name, quantity in quantities.items()
        if list(quantity.axes) in (["year"], ["index"]) and quantity.observed is None
    }
