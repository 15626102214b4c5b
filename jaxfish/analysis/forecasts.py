"""The stock under other fishing: run on in time, with uncertainty; and per recruit."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, PyTree, Scalar

from jaxfish.aliases import Numbers, from_numpy
from jaxfish.analysis.result import AnalysisResult
from jaxfish.biology.equilibrium import falling_root
from jaxfish.data.table import MAX_YEARS
from jaxfish.errors import (
    InputError,
    require_count,
    require_known,
    require_list,
    require_non_negative,
    require_positive,
    require_repeats,
    warn,
)
from jaxfish.inference.laplace.marginal import Point
from jaxfish.inference.model.objective import Objective
from jaxfish.inference.model.parameters import round_up
from jaxfish.inference.model.problem import Problem
from jaxfish.inference.results.estimates import Estimates, require_fit
from jaxfish.inference.results.reported import ByName, Reported, stacked
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.tasks import run_calls
from jaxfish.models.common.problem import as_stock, series_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AT_ONCE = 100
_HIGHEST = {"f": 10.0, "harvest": 0.95, "spr": 1.0, "catch": np.inf}


@dataclasses.dataclass(frozen=True, repr=False)
class Forecast(AnalysisResult):
    """The years after the data.

    Attributes:
        draws: by name, arrays by draw and year. Biomass is at the start of the year.

    Example:
        >>> jf.forecast(fit, years=5, harvest=0.1).draws["depletion"].shape
        (1000, 5)
    """

    result: Reported
    years: np.ndarray
    draws: dict[str, np.ndarray]
    warnings: list[str]

    def table(self, name: str) -> pd.DataFrame:
        """By year: the median as `estimate`, `se`, and the 95% `lower` and `upper`."""
        require_known("quantity of the forecast", [name], self.draws)
        lower, median, upper = np.quantile(self.draws[name], [0.025, 0.5, 0.975], axis=0)
        columns = {
            "estimate": median,
            "se": self.draws[name].std(0),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame({"year": self.years} | columns)

    def to_frame(self) -> pd.DataFrame:
        """Every `table`, with its `name`."""
        return stacked({name: self.table(name) for name in self.draws})

    def plot(self) -> "Figure":
        from jaxfish.plots.analyses import overlay  # Matplotlib is slow to import

        quantities, tables = self.result._problem.quantities, {}
        described = self.result._compilable_problem.quantities
        for name in self.draws:
            past = "predicted_catch" if name == "catch" else name
            lines = {"Estimate": self.result.table(past)} if past in quantities else {}
            lines = {key: table for key, table in lines.items() if table.columns[0] == "year"}
            label = described[past].label if past in described else name.upper()
            lines = lines or {"Estimate": self.table(name).head(1) * [1, *[np.nan] * 4]}
            tables["Catch" if name == "catch" else label] = lines | {"Forecast": self.table(name)}
        return overlay(tables, banded=2)

    def _brief(self) -> pd.DataFrame:
        medians = {name: np.median(draws, 0) for name, draws in self.draws.items()}
        return pd.DataFrame(medians, pd.Index(self.years, name="year"))


class _Aim(eqx.Module):
    cacheable = True
    kind: str = eqx.field(static=True)  # "rate", "catch" or "spr"
    values: Float[Array, " year"]  # NaN for the last year's rate


def forecast(
    result: Reported,
    years: int = 10,
    *,
    f: Numbers | None = None,
    harvest: Numbers | None = None,
    catch: Numbers | None = None,
    spr: Numbers | None = None,
    draws: int = 1000,
    seed: int = 0,
) -> Forecast:
    """Run a fit, a posterior or an assessment on. By default, fishing stays as it was.

    The years ahead have new process error.

    Args:
        result: a `Fit`, a `Posterior` or an `Assessment`.
        years: how many to project.
        f, harvest, catch, spr: one target, as a number or one for each year. The ASPM and
            `SurplusProduction` have a harvest rate in place of F.
        draws, seed: the number of futures, and the seed of their random numbers.

    Returns:
        A `Forecast`.

    Example:
        >>> ahead = jf.forecast(fit, years=5, catch=100)
        >>> ahead.table("catch")["estimate"].round().tolist()
        [100.0, 100.0, 100.0, 100.0, 100.0]
    """
    if not isinstance(result, Reported):
        raise InputError(f"A forecast needs a fit or a posterior, not a {type(result).__name__}.")
    names = _names(result._compilable_problem)
    if require_count("years", years, 1) > MAX_YEARS:
        raise InputError(f"years is {years}. Give how many to forecast, up to {MAX_YEARS}.")
    target, aim = _aim({"f": f, "harvest": harvest, "catch": catch, "spr": spr}, names, years)
    noise = np.random.default_rng(require_count("seed", seed, 0))
    count = round_up(require_repeats("draws", draws, 2), _AT_ONCE)
    problem, parameters, notes = result._draw(noise, count)
    shocks = noise.normal(size=(len(aim.values), count)).T
    chunks = (
        jax.tree.map(lambda x, i=first: x[i : i + _AT_ONCE], (parameters, shocks))
        for first in range(0, count, _AT_ONCE)
    )
    parts = run_calls([Call(run_on, problem.objective, aim, *chunk) for chunk in chunks])
    found = jax.tree.map(lambda *arrays: np.concatenate(arrays)[:draws, :years], *parts)

    finite = np.isfinite(sum(found[key] for key in names)).all(1)
    if not finite.any():
        raise InputError("No draw gives a finite forecast. See the result's warnings.")
    if not finite.all():
        notes.append(f"{(~finite).sum()} draws gave no finite forecast, and are left out.")
    if aim.kind != "rate":
        missed = ~np.isclose(found[aim.kind], aim.values[:years], 0.01, 1e-9).all(1)
        if missed.any():
            notes.append(
                f"In {missed.mean():.1%} of the draws, no fishing reaches this {target} in some "
                "year. They are fished as hard as the model allows."
            )
    warn(notes)
    first = 1 + problem.quantities["depletion"].axes["year"][-1]
    kept = ByName({name: found[key][finite] for key, name in names.items()})
    return Forecast(result, first + np.arange(years), kept, notes)


def per_recruit(
    fit: Estimates, *, f: Numbers | None = None, s50: Numbers | None = None
) -> pd.DataFrame:
    """Equilibrium `spr` and `yield_per_recruit` at the estimates, for each F and each S50.

    Args:
        fit: of a model with ages or lengths.
        f: by default, 0 to 3 M or beyond the estimate. For the ASPM, harvest rates.
        s50: sizes at first capture, where selectivity is by length; by default, the last year's.

    Returns:
        A table with a row for each pair of values. F is per year.

    Example:
        >>> jf.per_recruit(fit, f=[0.0])["spr"].round(3).tolist()
        [1.0]
    """
    problem, solution = require_fit(fit, "A per-recruit curve")._live
    if as_stock(problem.functions).spr_and_yield is None:
        raise InputError("This model has no recruits. Use one that has ages or lengths.")
    rate = "f" if series_in(problem) is None else "harvest"
    if f is None:
        top = max(1.5 * np.nan_to_num(fit.estimate[rate][-1]), 3 * fit.estimate.get("m", 0.3))
        f = np.linspace(0, min(top, _HIGHEST[rate]), 61)
    table = pd.DataFrame({rate: _targets(rate, f)})
    if s50 is not None:
        if "s50" not in fit.estimate:
            raise InputError("This fit's selectivity is not a curve of length. Leave s50 out.")
        sizes = [require_positive("s50", size) for size in require_list("s50", s50)]
        table = table.merge(pd.DataFrame({"s50": sizes}), how="cross")
    rows = np.resize(table.to_numpy(), (round_up(len(table), _AT_ONCE), table.shape[1]))
    calls = [
        Call(equilibria, problem.objective, solution.point, part)
        for part in np.split(rows, len(rows) // _AT_ONCE)
    ]
    spr, landed = np.concatenate(run_calls(calls), axis=1)[:, : len(table)]
    return table.assign(spr=spr, yield_per_recruit=landed)


def run_on(
    objective: Objective, aim: _Aim, parameters: dict[str, Array], shocks: Float[Array, "draw year"]
) -> dict[str, Array]:
    objective = objective.set_up()
    project, settle = (
        as_stock(objective.functions).projection,
        as_stock(objective.functions).spr_and_yield,
    )
    assert project is not None

    def one_draw(p: dict[str, Array], shocks: Array) -> dict[str, Array]:
        future = project(p, objective.data)

        def spr(rate: Scalar) -> Scalar:
            return settle(p, objective.data, rate, None)[0] if settle else jnp.nan * rate

        def advance(state: PyTree, year: tuple[Scalar, Scalar]) -> tuple[PyTree, dict[str, Scalar]]:
            stock, value = future.begin_year(state, year[0], jnp.ones(())), year[1]
            if aim.kind == "rate":
                rate = jnp.where(jnp.isnan(value), future.last_rate, value)
            elif aim.kind == "spr":
                rate = _reaching(lambda r: spr(r) - value, future.highest_rate)
            else:
                rate = _reaching(lambda r: value - future.fish_at(stock, r)[1], future.highest_rate)
            state, catch = future.fish_at(stock, rate)
            biomass = future.biomass(stock)
            sizes = {"biomass": biomass, "depletion": biomass / future.unfished}
            return state, sizes | {"rate": rate, "catch": catch, "spr": spr(rate)}

        return lax.scan(advance, future.state, (shocks, aim.values))[1]

    return lax.map(lambda draw: one_draw(*draw), (parameters, shocks))


def equilibria(objective: Objective, point: Point, rows: Float[Array, "row column"]) -> PyTree:
    objective, settle = objective.set_up(), as_stock(objective.functions).spr_and_yield
    assert settle is not None
    p = objective.parameters(point.fixed, point.mode)
    return lax.map(lambda row: settle(p, objective.data, *[*row, None][:2]), rows)


def _reaching(excess: Callable[[Scalar], Scalar], highest: float) -> Scalar:
    """The rate at which `excess` falls to 0, or as near as fishing can bring it."""
    zero = jnp.zeros(())
    root = falling_root(excess, zero, zero + highest)
    return jnp.where(jnp.isnan(root), highest * (excess(zero + highest) > 0), root)


def _names(problem: Problem) -> dict[str, str]:
    """What the kernel's results are called in this model, if it has them."""
    reported = problem.quantities
    if as_stock(problem.functions).projection is None:
        raise InputError(
            "This model does not carry a stock from year to year, so cannot forecast. Use LIME, "
            "CatchAtLength, the ASPM, SurplusProduction or a StockModel; or see per_recruit."
        )
    if (series := series_in(problem)) is not None and np.isnan(series.catch[-1]):
        raise InputError(f"A forecast needs the catch of {series.years[-1]}. Add it.")
    names = {"depletion": "depletion", "rate": "f" if series is None else "harvest"}
    names |= {"spr": "spr"} if as_stock(problem.functions).spr_and_yield else {}
    if "msy" in reported or series is not None:
        names |= {"biomass": "biomass" if "biomass" in reported else "spawning_biomass"}
        names |= {"catch": "catch"}
    return names


def _aim(targets: Mapping[str, object], names: dict[str, str], years: int) -> tuple[str, _Aim]:
    given = [name for name, value in targets.items() if value is not None]
    possible = [name for name in targets if name in names.values()]
    if len(given) > 1 or not set(given) <= set(possible):
        scale = "" if "catch" in possible else " A catch needs a fit to catch data."
        raise InputError(f"Give this model one target, of: {', '.join(possible)}.{scale}")
    name = given[0] if given else names["rate"]
    values = _targets(name, targets[name]) if given else [np.nan]
    if len(values) not in (1, years):
        raise InputError(
            f"{name} has {len(values)} values for {years} years. Give one, or one a year."
        )
    padded = np.pad(values, (0, round_up(years, 10) - len(values)), "edge")
    return name, from_numpy(_Aim, "rate" if name == names["rate"] else name, padded)


def _targets(name: str, values: object) -> list[float]:
    values = [require_non_negative(name, value) for value in require_list(name, values)]
    if max(values) > _HIGHEST[name]:
        raise InputError(f"{name} is {max(values):g}. Give at most {_HIGHEST[name]:g}.")
    return values
