"""What a fit and a posterior share: numbers by name, with intervals, as tables and as text."""

import abc
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxfish.errors import require_known, suggestion
from jaxfish.inference.problem import Problem


class ByName(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> np.ndarray:
        raise KeyError(f"This result has no {name!r}. {suggestion(name, self)}")


class Reported(abc.ABC):
    estimate: dict[str, np.ndarray]
    se: dict[str, np.ndarray]
    converged: bool
    warnings: list[str]
    _problem: Problem
    _interval_name = "95% interval"

    def table(self, name: str) -> pd.DataFrame:
        """One row for each element of `name`, with its standard error and 95% interval."""
        require_known("quantity", [name], self.estimate)
        quantity = self._problem.quantities[name]
        labels = np.meshgrid(*quantity.axes.values(), indexing="ij")
        columns: dict[str, Any] = dict(zip(quantity.axes, labels, strict=True))
        columns |= self._columns(name)
        if quantity.observed is not None:
            columns["observed"] = quantity.observed
        return pd.DataFrame({column: np.ravel(values) for column, values in columns.items()})

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._problem.name}: {self._text()}>"

    @abc.abstractmethod
    def _columns(self, name: str) -> dict[str, np.ndarray]:
        """`estimate`, `se`, `lower` and `upper`, and then any others."""

    @abc.abstractmethod
    def _status(self) -> str:
        """The evidence of convergence, in a phrase."""

    @abc.abstractmethod
    def _details(self) -> dict[str, Any]:
        """The same as numbers, for `results.json`."""

    def _text(self) -> str:
        status = "converged" if self.converged else "NOT CONVERGED"
        lines = [f"{status}: {self._status()}"]
        rows = [("", "estimate", self._interval_name), *self._headline()]
        width = max(len(label) for label, _, _ in rows)
        lines += [f"{label:<{width}}  {value:>10}  {span}".rstrip() for label, value, span in rows]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])

    def _headline(self, longest: int = 10) -> Iterator[tuple[str, str, str]]:
        """Label, estimate and interval, as text."""
        for name in self._problem.headline:
            quantity = self._problem.quantities[name]
            indices = list(np.ndindex(quantity.shape))
            columns = self._columns(name)
            defined = [index for index in indices if not np.isnan(columns["estimate"][index])]
            shown = (defined or indices)[-1:] if "year" in quantity.axes else indices[:longest]
            for index in shown:
                estimate, se, lower, upper, *_ = (
                    float(column[index]) for column in columns.values()
                )
                element = quantity.element(index)
                label = f"{quantity.label} [{element}]" if element else quantity.label
                span = f"{rounded(lower)} to {rounded(upper)}" if se > 0 else "none"
                yield label, rounded(estimate), span
            if "year" not in quantity.axes and len(indices) > longest:
                yield f"{quantity.label}: {len(indices) - longest} more", "", ""


def rounded(value: float) -> str:
    if np.isnan(value):
        return "undefined"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:#.3g}"
