"""A management strategy evaluation: every procedure on every operating model."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import cast

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxfish.aliases import Parsed, Record, from_numpy
from jaxfish.data.table import MAX_YEARS
from jaxfish.errors import (
    InputError,
    require_count,
    require_non_negative,
    require_positive,
    require_repeats,
    require_year,
)
from jaxfish.inference.mcmc.draws import Draws
from jaxfish.inference.model.parameters import pad
from jaxfish.models.common.problem import series_in
from jaxfish.simulation import runner
from jaxfish.simulation.mse.loop import Setting, closed_loop, in_python
from jaxfish.simulation.mse.procedures import History, Procedure, Rule, TracedRule
from jaxfish.simulation.mse.results import MSEResults
from jaxfish.simulation.simulated import in_batches, stream
from jaxfish.storage.folder import Chunk, Columns

_WIDTH = 50


@dataclasses.dataclass(frozen=True)
class Trial:
    """An operating model: a posterior, and events that its model does not have.

    Args:
        posterior: from `sample`, of an `ASPM`, a `SurplusProduction` or any `StockModel`.
        die_off: by year, the share of all fish that die at its start.

    Example:
        >>> rules = {"trend": jf.procedures.IndexTrend()}
        >>> trial = jf.Trial(posterior, die_off={2030: 0.25})
        >>> loop = jf.MSE(operating_models={"die-off": trial}, procedures=rules)
    """

    posterior: Draws
    _: dataclasses.KW_ONLY
    die_off: Mapping[int, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.posterior, Draws) or not series_in(
            self.posterior._compilable_problem
        ):
            raise InputError(
                "An operating model here is what jaxfish.sample returns for an ASPM, a "
                "SurplusProduction or another StockModel. Sample the model first."
            )
        if "bmsy" not in self.posterior.estimate:
            raise InputError(
                "A procedure is judged against Bmsy, which this model lacks. Give it the method "
                "equilibrium(self, p, harvest), and sample it again."
            )
        if not isinstance(self.die_off, Mapping):
            raise InputError(f"die_off is {self.die_off!r}. Give shares by year: {{2012: 0.25}}.")
        shares = {
            require_year("A year of die_off", y): require_non_negative("die_off", x)
            for y, x in self.die_off.items()
        }
        if max(shares.values(), default=0) >= 1:
            raise InputError("die_off is the share that dies. Give one below 1, as in 0.25.")
        object.__setattr__(self, "die_off", shares)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MSE(runner.Plan[MSEResults]):
    """Management procedures, each tried on the same draws and random numbers.

    Args:
        operating_models: by name, a `Trial`, or just its posterior.
        procedures: by name, a `Procedure`, or just its rule.
        years: how many to project.
        tac: the TAC of the data's last year; by default, its catch.
        cpue_lag, survey_lag: the TAC for year y is set from these indices up to y less the lag.
        limit: the biomass, as a share of K, below which a replicate counts towards the risk.

    Example:
        >>> rules = {"steady": jf.procedures.ConstantCatch(100)}
        >>> loop = jf.MSE(operating_models={"base": posterior}, procedures=rules, replicates=20)
        >>> loop.run(progress=False).summary()["average_catch"].round().tolist()
        [100.0]
    """

    operating_models: Mapping[str, Trial | Draws]
    procedures: Mapping[str, Procedure | Callable[[History], ArrayLike]]
    years: int = 20
    replicates: int = 1000
    tac: float | None = None
    cpue_lag: int = 1
    survey_lag: int = 0
    limit: float = 0.2
    seed: int = 0
    title: str = "Management strategy evaluation"

    _kind = "mse"

    def __post_init__(self) -> None:
        for name, kind in (("operating_models", Trial), ("procedures", Procedure)):
            given = runner.named(name, getattr(self, name)).items()
            object.__setattr__(
                self, name, {n: x if isinstance(x, kind) else kind(x) for n, x in given}
            )
        for name, least in {
            "years": 1,
            "cpue_lag": 1,
            "survey_lag": 0,
            "seed": 0,
        }.items():
            object.__setattr__(self, name, require_count(name, getattr(self, name), least))
        object.__setattr__(self, "replicates", require_repeats("replicates", self.replicates, 1))
        if self.years > MAX_YEARS:
            raise InputError(f"years is {self.years}. Give how many to project, up to {MAX_YEARS}.")
        if require_positive("limit", self.limit) >= 1:
            raise InputError(f"limit is {self.limit:g}. Give a share of K, such as 0.2.")
        if self.tac is not None:
            require_positive("tac", self.tac)
        for trial in self._trials.values():
            self._setting(trial, next(iter(self._procedures.values())))

    @property
    def _trials(self) -> Mapping[str, Trial]:
        return cast(Mapping[str, Trial], self.operating_models)  # each has by now been made one

    @property
    def _procedures(self) -> Mapping[str, Procedure]:
        return cast(Mapping[str, Procedure], self.procedures)

    def _prepare(self) -> tuple[type[MSEResults], int]:
        self._try_rules()
        return MSEResults, 10 * _WIDTH

    def _settings(self) -> Record:
        trial = next(iter(self._trials.values()))
        rules = {name: self._compiled(trial, each) for name, each in self._procedures.items()}
        given = {n: x for n, x in vars(self).items() if n not in ("title", "replicates", "limit")}
        return given | {"programs": {n: getattr(x, "program", None) for n, x in rules.items()}}

    def _labels(self) -> list[Parsed]:
        return [
            {"operating_model": trial, "procedure": procedure}
            for trial in self._trials
            for procedure in self._procedures
        ]

    def _context(self) -> Record:
        notes = [
            f"The operating model '{name}' rests on draws that should not be used. "
            f"{trial.posterior.warnings[0]}"
            for name, trial in self._trials.items()
            if not trial.posterior.converged
        ]
        return {"limit": self.limit, "warnings": notes}

    def _run_chunk(self, chunk: Chunk) -> Columns:
        labels = self._labels()[chunk.cell]
        trial = self._trials[labels["operating_model"]]
        procedure = self._procedures[labels["procedure"]]
        setting, posterior = self._setting(trial, procedure), trial.posterior
        count = posterior._statistics["energy"].size
        problem, draws, _ = posterior._draw(np.random.default_rng(self.seed), count)
        common = stream(self.seed), chunk.replicates, problem.objective, draws, setting
        if (rule := self._compiled(trial, procedure)) is None:
            columns = in_python(procedure.rule, *common, width=_WIDTH)
        else:
            columns = in_batches(closed_loop, *common, rule, width=_WIDTH)
        every = functools.partial(np.full, len(chunk.replicates))
        return columns | {
            "first_year": every(setting.years[-self.years]),
            "last_tac": every(setting.tac),
        }

    def _setting(self, trial: Trial, procedure: Procedure) -> Setting:
        series = series_in(trial.posterior._compilable_problem)
        assert series is not None
        if np.isnan(series.catch[-1]):
            raise InputError(
                f"Projections need the catch of {series.years[-1]}. Add it, or an estimate of it."
            )
        first = np.argmax(series.catch > 0)  # procedures know nothing of the years before fishing
        first = (
            min(first, np.argmax(~np.isnan(series.indices).all(0)))
            if np.isfinite(series.indices).any()
            else first
        )
        years = np.arange(series.years[first], series.years[-1] + self.years + 1)
        future = years[-self.years :]
        if outside := [year for year in trial.die_off if year not in future]:
            raise InputError(
                f"There is a die-off in {outside[0]}. Give a year from {future[0]} to {future[-1]}."
            )
        return from_numpy(
            Setting,
            years=years,
            catch=pad(series.catch[first:], years.shape, np.nan),
            indices=pad(series.indices[:, first:], (len(series.sources), len(years)), np.nan),
            rows={name: row for row, name in enumerate(series.sources)},
            lags=np.array([self.cpue_lag, self.survey_lag]),
            survival=np.array([1.0 - trial.die_off.get(year, 0) for year in future]),
            tac=float(self.tac or series.catch[-1]),
            limits=procedure._limits(),
        )

    def _first_history(self, trial: Trial, procedure: Procedure) -> History:
        setting = self._setting(trial, procedure)
        indices = {source: setting.indices[row] for source, row in setting.rows.items()}
        first, tac = setting.years[-self.years], np.float64(setting.tac)
        return History(first, setting.years, setting.catch, indices, tac)

    def _compiled(self, trial: Trial, procedure: Procedure) -> Rule | None:
        """The procedure's rule as compiled code can hold it, if it can."""
        if isinstance(procedure.rule, Rule):
            return procedure.rule
        return TracedRule.of(procedure.rule, self._first_history(trial, procedure))

    def _try_rules(self) -> None:
        """Once in plain Python, where a mistake in a user's function shows clearly."""
        trial = next(iter(self._trials.values()))
        for name, procedure in self._procedures.items():
            if isinstance(procedure.rule, Rule):
                continue
            history = self._first_history(trial, procedure)
            if self._compiled(trial, procedure) is not None:
                history = jax.tree.map(jax.numpy.asarray, history)
            tac = procedure.rule(history)
            if tac is None or np.size(tac) != 1:
                raise InputError(
                    f"The procedure '{name}' returned {tac!r}. Make it return one TAC."
                )
