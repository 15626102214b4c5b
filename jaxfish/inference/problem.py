"""What every model gives the engine."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxfish.errors import InputError, require_known
from jaxfish.inference.hessian.dense import Dense
from jaxfish.inference.objective import Functions, Objective, Reach
from jaxfish.inference.parameters import Parameter, as_shape, lay_out
from jaxfish.inference.quantities import Quantity
from jaxfish.inference.solver import Descent, descend

Arrays = Mapping[str, np.ndarray]

ALWAYS_DENSE = 50  # with so few random effects, looking for structure does not pay


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model joined to one checked data set."""

    name: str
    functions: Functions
    data: Any
    parameters: Mapping[str, Parameter]
    quantities: Mapping[str, Quantity]  # all that is reported, parameters included
    headline: Sequence[str] = ()  # the quantities that a summary shows
    figures: Sequence[str] = ()  # those that a report draws
    assumptions: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # for the report
    earlier_notes: Sequence[str] = ()  # doubts that were raised when the data were read
    notes: Sequence[str] = ()  # new doubts about the input
    known_dense: bool = False  # spares the search for a sparse Hessian
    review: Callable[[Arrays, Arrays], list[str]] | None = None  # doubts about estimates and se
    descent: Descent = descend  # the search for the optimum
    as_given: Callable[[Any], Any] | None = None  # from simulated `data` to what `fit` takes
    compact: Callable[[Any], Any] | None = None  # from `data` to the same in tighter shapes
    wanted: tuple[str, ...] | None = None
    target_accept: float = 0.9  # for sampling
    series: Any = None  # the catch and indices that a projection carries on from
    model: "AbstractModel | None" = None  # `pose` sets it

    @functools.cached_property
    def objective(self) -> Objective:
        parameters = self.parameters
        random = lay_out({name: p for name, p in parameters.items() if p.random})
        objective = Objective(
            self.functions,
            self.data,
            fixed=lay_out({name: p for name, p in parameters.items() if not p.random}),
            random=random,
            structure=Dense(random.size),
            reach=Reach(wanted=self.wanted),
            priors={name: p.prior for name, p in parameters.items() if p.prior is not None},
        )
        if self.known_dense or random.size <= ALWAYS_DENSE:
            return objective
        from jaxfish.inference.choice import with_best_structure  # SciPy is slow to import

        return with_best_structure(objective)

    @property
    def fixed_effects(self) -> list[str]:
        return [n for n, p in self.parameters.items() if not p.random and n in self.quantities]

    def starting(self, values: Mapping[str, Any]) -> "Problem":
        """The problem with these starting values. Held elements keep their values."""
        changed = {}
        for name, given in self._given("start", values).items():
            old = self.parameters[name]
            changed[name] = dataclasses.replace(old, start=np.where(old.held, old.start, given))
        return dataclasses.replace(self, parameters={**self.parameters, **changed})

    def holding(self, values: Mapping[str, Any]) -> "Problem":
        """The problem with parameters held at these values. NaN leaves an element as it was."""
        changed = {}
        for name, given in self._given("fix", values).items():
            old, held = self.parameters[name], ~np.isnan(given)
            if given.size and not held.any():
                raise InputError(f"fix['{name}'] has no number to hold. Give one, or leave it out.")
            start = np.where(held, given, old.start)
            changed[name] = dataclasses.replace(old, start=start, held=held | old.held)
        return dataclasses.replace(self, parameters={**self.parameters, **changed})

    def for_many(self, wanted: Iterable[str]) -> "Problem":
        """Quicker to fit, and with standard errors only for `wanted`; but it compiles anew."""
        if self.compact is None:
            return self
        return dataclasses.replace(self, data=self.compact(self.data), wanted=tuple(sorted(wanted)))

    def without_observations(self) -> "Problem":
        quantities = {n: dataclasses.replace(q, observed=None) for n, q in self.quantities.items()}
        return dataclasses.replace(self, quantities=quantities)

    def slots(self, chosen: np.ndarray) -> list[tuple[str, str]]:
        """The parameter and element label of each chosen slot of the fixed effects."""
        return [
            (name, self.quantities[name].element(tuple(index)))
            for name, mask in self.objective.fixed.split(chosen).items()
            for index in np.argwhere(mask)
        ]

    def _given(self, option: str, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        if not isinstance(values, Mapping):
            raise InputError(f"{option} is {values!r}. Give a dict of values by parameter name.")
        known = [name for name in self.parameters if name in self.quantities]
        require_known(f"parameter in {option}:", values, known)
        return {
            name: as_shape(f"{option}['{name}']", value, np.shape(self.parameters[name].start))
            for name, value in values.items()
        }


class AbstractModel(abc.ABC):
    """Anything that `fit`, `fit_many` and `marginal_nll` accept."""

    @abc.abstractmethod
    def _problem(self, data: Any) -> Problem:
        """Check `data` and join it to the model, compiling nothing."""


def pose(
    model: AbstractModel,
    data: Any,
    fix: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
) -> Problem:
    """The problem that a verb's arguments describe."""
    if not isinstance(model, AbstractModel):
        raise InputError(
            f"The model is {model!r}. Give a jaxfish.Model, or a built-in model such as "
            "jaxfish.LIME(life)."
        )
    require_double_precision()
    problem = dataclasses.replace(model._problem(data), model=model)
    problem = problem if start is None else problem.starting(start)
    problem = problem if fix is None else problem.holding(fix)
    _ = problem.objective  # laying it out checks the values against the bounds
    return problem


def try_pose(model: AbstractModel, data: Any, *options: Any) -> Problem | InputError:
    """`pose`, for one of many data sets: a refusal is returned, not raised."""
    try:
        return pose(model, data, *options)
    except InputError as error:
        return error
    except (TypeError, ValueError, LookupError) as error:  # from the model's own code
        refusal = InputError(f"The model raised {error!r}. Check the data's keys and shapes.")
        refusal.__cause__ = error
        return refusal


def require_double_precision() -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(
            "JAX's 64-bit mode has been switched off, and a fit is not accurate without it. "
            'Call jax.config.update("jax_enable_x64", True).'
        )


def name_slots(slots: Iterable[tuple[str, str]]) -> str:
    """A phrase such as `log_f[2001 to 2004; 2009], log_q`."""
    runs: dict[str, list[list[str]]] = {}
    for name, label in slots:
        own = runs.setdefault(name, [])
        if own and label.isdigit() and own[-1][-1] == str(int(label) - 1):
            own[-1][1:] = [label]
        else:
            own.append([label])
    return ", ".join(
        f"{name}[{'; '.join(map(' to '.join, own))}]" if own[0][0] else name
        for name, own in runs.items()
    )
