"""The verbs that serve every model, and what they return."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Scalar

from jaxfish.analysis.profiles import Profile, profile
from jaxfish.errors import InputError, require_count, require_known, require_positive, warn
from jaxfish.inference import laplace, tasks
from jaxfish.inference.devices import on_cpu
from jaxfish.inference.estimates import Estimates
from jaxfish.inference.external import external_descent
from jaxfish.inference.optimiser import step_units
from jaxfish.inference.parameters import corner
from jaxfish.inference.problem import AbstractModel, Problem, pose, try_pose
from jaxfish.inference.solver import solve
from jaxfish.report.shown import Shown
from jaxfish.simulation.self_test import simulate_from
from jaxfish.simulation.simulated import Simulated, stream

Values = Mapping[str, Any]

_CPU_CHUNK, _ACCELERATOR_CHUNK = 4, 128


class Fit(Estimates, Shown):
    __doc__ = Estimates.__doc__

    def profile(
        self, name: str, *, values: Iterable[float] | None = None, level: float = 0.95
    ) -> Profile:
        """The likelihood profile of one number, by component, and its interval.

        Args:
            name: such as "sigma_r", "spr[2015]" or "theta[0]". A series alone means its last year.
            values: where to tabulate it; by default, the values met in finding the interval.
        """
        return profile(self, name, values, level)

    def simulate(self, replicates: int = 1, *, seed: int = 0) -> Simulated:
        """New random effects and data under the estimates, with the same gaps and sample sizes.

        Give the result to `fit_many` for a parametric bootstrap.
        """
        return simulate_from(self, stream(seed), range(require_count("replicates", replicates, 1)))


class Fits(Sequence[Fit]):
    """One `Fit` for each data set, in the order given."""

    def __init__(self, fits: Iterable[Fit]) -> None:
        self._fits = list(fits)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> "Fits": ...
    def __getitem__(self, index: int | slice) -> "Fit | Fits":
        return Fits(self._fits[index]) if isinstance(index, slice) else self._fits[index]

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<{len(self)} fits, {sum(fit.converged for fit in self)} converged>"

    def summary(self) -> pd.DataFrame:
        """A row for each fit: `nll`, `converged`, `max_gradient` and `warnings`."""
        columns = ["nll", "converged", "max_gradient", "warnings"]
        rows = [[getattr(fit, column) for column in columns] for fit in self]
        return pd.DataFrame(rows, columns=columns).rename_axis("dataset")

    def table(self, name: str) -> pd.DataFrame:
        """Every fit's table of `name`, with `dataset` (from 0) and `converged` columns."""
        if not self._fits:
            return pd.DataFrame(
                columns=["dataset", "estimate", "se", "lower", "upper", "converged"]
            )
        require_known("quantity", [name], {n: None for fit in self for n in fit.estimate})
        tables = {
            number: fit.table(name).assign(converged=fit.converged)
            for number, fit in enumerate(self)
            if name in fit.estimate
        }
        return pd.concat(tables, names=["dataset"]).reset_index(0).reset_index(drop=True)


def fit(
    model: AbstractModel,
    data: Any = None,
    *,
    fix: Values | None = None,
    start: Values | None = None,
    bias_correct: bool = False,
    optimizer: Any = None,
) -> Fit:
    """Fit a model by maximum marginal likelihood, with standard errors.

    Args:
        fix: values at which to hold parameters. In an array, NaN leaves that element free.
        start: starting values to use in place of the model's.
        bias_correct: also give each quantity's mean over the random effects, in `bias_corrected`.
        optimizer: an optax optimiser or a jaxopt solver, to use in place of the built-in one.
    """
    problem = pose(model, data, fix, start)
    warn(problem.notes)
    descent = (
        problem.descent if optimizer is None else external_descent(optimizer, problem.objective)
    )
    result = Fit(problem, tasks.run(solve(problem.objective, descent, bias_correct)))
    issued = {*problem.earlier_notes, *problem.notes}
    warn(warning for warning in result.warnings if warning not in issued)
    return result


def fit_many(
    model: AbstractModel,
    datasets: Iterable[Any],
    *,
    fix: Values | None = None,
    start: Values | None = None,
    bias_correct: bool = False,
    chunk_size: int | None = None,
) -> Fits:
    """Fit a model to each data set, `chunk_size` at a time under `vmap`.

    Each result is what `fit` would give. A data set that `fit` would refuse gives a `Fit` of
    NaN, whose warning has the reason; only if all are refused is that an error.
    """
    if isinstance(datasets, Mapping | pd.DataFrame) or not isinstance(datasets, Iterable):
        raise InputError("fit_many takes a list of data sets. For one, use fit.")

    problems = (try_pose(model, data, fix, start) for data in datasets)
    fits = _fit_batch(problems, bias_correct, chunk_size)
    warn(dict.fromkeys(note for fit in fits for note in fit._problem.notes))
    if failed := [number for number, fit in enumerate(fits) if not fit.converged]:
        warn(
            [f"{len(failed)} of {len(fits)} fits did not converge. See fits[{failed[0]}].warnings."]
        )
    return fits


def jitter(fit: Fit, *, starts: int = 20, sd: float = 0.5, seed: int = 0) -> Fits:
    """Refit from random starts, as one batch, and warn if any finds a better optimum.

    Each free fixed effect starts `sd` times a standard normal away from its estimate; or, if it
    is at a limit, from its first start.
    """
    problem, solution = fit._problem, fit._solved
    block = problem.objective.fixed
    centre = np.where(solution.limit_side == 0, solution.point.fixed, block.start)
    spread = require_positive("sd", sd) * step_units(centre)
    noise = np.random.default_rng(require_count("seed", seed, 0))

    def perturbed() -> Problem:
        vector = np.clip(noise.normal(centre, spread), block.lower, block.upper)
        values = block.split(vector if block.source is None else vector[block.source])
        return problem.starting(
            {n: values[n][corner(x.shape)] for n, x in fit.fixed_effects.items()}
        )

    fits = _fit_batch((perturbed() for _ in range(require_count("starts", starts, 1))), False, None)
    better = [i for i, other in enumerate(fits) if other.converged and other.nll < fit.nll - 1e-3]
    if better:
        best = min(better, key=lambda i: fits[i].nll)
        warn(
            [
                f"{len(better)} of {starts} starts found a better optimum than the fit's. Use the "
                f"best, number {best}, whose nll is lower by {fit.nll - fits[best].nll:.3g}."
            ]
        )
    return fits


def marginal_nll(
    model: AbstractModel, data: Any = None, *, fix: Values | None = None
) -> Callable[[Values], Scalar]:
    """The marginal objective as a function of a dict of fixed effects.

    It works under `jit`, `vmap`, `grad` and `hessian`, and is NaN where the random effects have
    no mode. Held elements keep their held values, so may be left out; a shared group takes its
    first element's value.
    """
    problem = pose(model, data, fix)
    warn(problem.notes)
    objective = problem.objective
    block = objective.fixed
    starts, free = block.split(block.start), block.split(block.free)

    @jax.jit
    def nll(values: Values) -> Scalar:
        require_known("fixed effect", values, problem.fixed_effects)
        pieces = [jnp.zeros(0)]
        for name, start in starts.items():
            piece = jnp.asarray(start)
            if name in values:
                value, shape = jnp.asarray(values[name], float), problem.quantities[name].shape
                if value.shape != shape:
                    raise InputError(f"'{name}' has shape {value.shape}. Give it shape {shape}.")
                piece = piece.at[corner(shape)].set(value)
            elif free[name].any():
                raise InputError(f"No value is given for '{name}'. Give one, or hold it with fix.")
            pieces.append(piece.ravel())
        return laplace.marginal(objective.set_up(), jnp.concatenate(pieces))

    return nll


def _fit_batch(
    problems: Iterable[Problem | InputError], bias_correct: bool, chunk_size: int | None
) -> Fits:
    def member(problem: Problem | InputError) -> tasks.Task[Fit | InputError]:
        if isinstance(problem, InputError):
            return problem
        return (yield from Fit._fitting(problem, bias_correct))

    if chunk_size is None:
        chunk_size = _CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK
    results = tasks.run_many(map(member, problems), require_count("chunk_size", chunk_size, 1))
    return Fits(_fill_refusals(results))


def _fill_refusals(results: list[Fit | InputError]) -> Iterator[Fit]:
    """A refused data set has no shapes of its own, so its NaNs take the first fit's."""
    pattern = next((result for result in results if isinstance(result, Fit)), None)
    for result in results:
        if isinstance(result, Fit):
            yield result
        elif pattern is None:
            raise result
        else:
            yield Fit(pattern._problem.without_observations(), result)
