"""Several fits side by side."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxfish.analysis.result import AnalysisResult, main_series
from jaxfish.errors import InputError, warn
from jaxfish.inference.results.reported import Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(AnalysisResult):
    """Fits or posteriors, by name.

    Attributes:
        table: a row for each: `model`, `converged`, `nll`, `aic`, `delta_aic`, and the main
            estimates. A series is shown for the last year that all have.

    Example:
        >>> jf.compare({"by age": fit, "production": posterior}).table["converged"].tolist()
        [True, True]
    """

    results: dict[str, Reported]
    table: pd.DataFrame
    warnings: list[str]

    def to_frame(self) -> pd.DataFrame:
        """`table`, with the names as its column `result`."""
        return self.table.reset_index(names="result")

    def plot(self) -> "Figure":
        from jaxfish.plots.analyses import overlay  # Matplotlib is slow to import

        labels = {n: x for each in self.results.values() for n, x in main_series(each).items()}
        if not labels:
            raise InputError("These results have no series to draw. See the table.")
        tables = {
            label: {key: x.table(name) for key, x in self.results.items() if name in x.estimate}
            for name, label in labels.items()
        }
        return overlay(tables, banded=len(self.results))

    def _brief(self) -> pd.DataFrame:
        return self.table.T


def compare(results: Mapping[str, Reported] | Iterable[Reported]) -> Comparison:
    """Set fits or posteriors side by side.

    Args:
        results: a list of them; or a dict, to name them.

    Returns:
        A `Comparison`.

    Example:
        >>> smaller = jf.fit(fit.model, series, fix={"log_K": fit.estimate["log_K"] - 0.1})
        >>> jf.compare({"free": fit, "K held": smaller}).table["nll"].is_monotonic_increasing
        True
    """
    pairs = results.items() if isinstance(results, Mapping) else None
    named: dict[str, Any] = {
        str(k): x for k, x in pairs or enumerate(results if np.iterable(results) else [])
    }
    if len(named) < 2 or not all(isinstance(result, Reported) for result in named.values()):
        raise InputError("compare takes two or more fits or posteriors, as in {'low M': fit, ...}.")
    table = pd.DataFrame(
        [
            {"model": x._problem.name, "converged": x.converged}
            | {name: getattr(x, name, np.nan) for name in ("nll", "aic")}
            for x in named.values()
        ],
        list(named),
    )
    first, *others = map(_likelihood, named.values())
    comparable = all(other == first for other in others) and bool(table["aic"].notna().all())
    usable = table["aic"].where(table["converged"] & comparable)
    table["delta_aic"] = usable - usable.min()
    for name in dict.fromkeys(name for x in named.values() for name in x._problem.headline):
        table = table.join(_last_shared(name, named))
    notes = [
        f"'{key}' did not converge. {x.warnings[0]}" for key, x in named.items() if not x.converged
    ]
    if not comparable:
        notes.append(
            "AIC cannot rank these results, as they differ in their data, kind of model, priors or "
            "random effects. Compare their residuals and hindcasts instead."
        )
    warn(notes)
    return Comparison(named, table, notes)


def _likelihood(result: Reported) -> object:
    """What has to be equal for AIC to be on one scale."""
    problem = result._problem
    observed = [
        q.observed[q.observed > 0] for q in problem.quantities.values() if q.observed is not None
    ]
    observed += [
        q.sample_size[q.sample_size > 0]
        for q in problem.quantities.values()
        if q.sample_size is not None
    ]
    data = observed or jax.tree.leaves(problem.request.data)
    treatment = {
        name: (p.random, repr(p.prior))
        for name, p in problem.parameters.items()
        if p.prior or p.random
    }
    fingerprint = [np.asarray(values).astype(str).tolist() for values in data]
    return problem.name, fingerprint, treatment if problem.name != "model" else None


def _last_shared(name: str, results: Mapping[str, Reported]) -> pd.DataFrame:
    tables = {key: x.table(name) for key, x in results.items() if name in x.estimate}
    stacked = pd.concat(tables)
    if "year" in stacked:
        year = min(table["year"].max() for table in tables.values() if "year" in table)
        name, stacked = f"{name}[{year:.0f}]", stacked[stacked["year"].fillna(year) == year]
    single = stacked.droplevel(1)["estimate"].rename(name)
    return single.to_frame().iloc[:, : int(single.index.is_unique)].groupby(level=0).first()
