"""Management procedures: rules that turn the data so far into next year's catch limit."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, Scalar

from jaxfish.errors import (
    InputError,
    require_count,
    require_known,
    require_non_negative,
    require_number,
)
from jaxfish.inference.model import programs


class History(NamedTuple):
    """What is known when the TAC for `year` is set. What is not yet known is NaN.

    Attributes:
        year: the year whose TAC is being set.
        years: from the first of the data to the last of the projection.
        catch, indices: by those years. Indices are a dict by name; a lone one is named "index".
        tac: the year before's.

    Example:
        >>> years, index = np.arange(2020, 2024), np.array([1.0, 0.9, 0.8, np.nan])
        >>> history = jf.procedures.History(2023, years, 100 * index, {"index": index}, tac=80.0)
        >>> float(history.indices["index"][history.years == history.year - 1][0])
        0.8
    """

    year: Array | int
    years: Int[Array, " year"]
    catch: Float[Array, " year"]
    indices: dict[str, Float[Array, " year"]]
    tac: Array | float


class Rule(eqx.Module):
    """A built-in rule. Call it with a `History`, as from a rule of your own."""

    cacheable = True

    def __call__(self, history: History) -> Scalar:
        return _afresh(self, history)

    def _begin(self, history: History) -> PyTree:
        """What the rule remembers from one year to the next, at first."""
        return ()

    @abc.abstractmethod
    def _decide(self, history: History, memory: PyTree) -> tuple[Scalar, PyTree]:
        """The TAC, or NaN if there is none; and the new memory."""


@jax.jit
def _afresh(rule: Rule, history: History) -> Scalar:
    return rule._decide(history, rule._begin(history))[0]


class ConstantCatch(Rule):
    """The same TAC in every year.

    Args:
        catch: in the unit of the data's catch.

    Example:
        >>> jf.procedures.ConstantCatch(250).catch
        250.0
    """

    catch: float

    def __check_init__(self) -> None:
        object.__setattr__(self, "catch", require_non_negative("catch", self.catch))

    def _decide(self, history: History, memory: PyTree) -> tuple[Scalar, PyTree]:
        return jnp.asarray(self.catch, float), memory


class IndexTrend(Rule):
    """The last TAC times 1 + `gain` × the slope of the log index.

    Args:
        index: its name. By default, the slope is the mean over all indices.
        years: how many of its last values give the slope, which is per year.
        gain: how strongly the TAC follows.

    Example:
        >>> years, index = np.arange(2020, 2025), np.exp(-0.1 * np.arange(5))
        >>> history = jf.procedures.History(2025, years, np.ones(5), {"index": index}, tac=100.0)
        >>> round(float(jf.procedures.IndexTrend()(history)))
        90
    """

    index: str | None = eqx.field(default=None, static=True)
    years: int = 5
    gain: float = 1.0

    def __check_init__(self) -> None:
        require_count("years", self.years, 2)
        object.__setattr__(self, "gain", require_number("gain", self.gain))

    def _decide(self, history: History, memory: PyTree) -> tuple[Scalar, PyTree]:
        def slope(index: Array) -> Scalar:
            known = ~jnp.isnan(index)
            used = known & (known.sum() - known.cumsum() < self.years)
            x = used * (history.years - used @ history.years / used.sum())
            return x @ jnp.log(jnp.where(used, index, 1)) / (x @ x)

        names = list(history.indices) if self.index is None else [self.index]
        require_known("index", names, history.indices)
        trend = jnp.nanmean(jnp.array([slope(jnp.asarray(history.indices[n])) for n in names]))
        return history.tac * (1 + self.gain * trend), memory


class TracedRule(Rule):
    """A user's function that JAX can compile."""

    function: Callable[[History], ArrayLike] = eqx.field(static=True)
    program: str = eqx.field(static=True)  # so that a changed outer variable compiles anew
    cacheable = False

    @classmethod
    def of(cls, function: Callable[[History], ArrayLike], history: History) -> "TracedRule | None":
        try:  # JAX remembers what it traced by the function, so each time gets a new one
            program = jax.make_jaxpr(lambda history: function(history))(history)
        except Exception:  # a real mistake shows again in Python
            return None
        calls_python = programs.uses(program, "pure_callback", "io_callback")
        return None if calls_python else cls(function, programs.digest(program))

    def _decide(self, history: History, memory: PyTree) -> tuple[Scalar, PyTree]:
        return jnp.asarray(self.function(history), float).reshape(()), memory


@dataclasses.dataclass(frozen=True)
class Procedure:
    """A rule, and limits on what it may ask for.

    Args:
        rule: a built-in rule, or any function from a `History` to a TAC.
        cap: the highest TAC. It overrides `max_fall`.
        max_rise, max_fall: the greatest change from one year to the next, as in 0.15 for 15%.

    Example:
        >>> rule = jf.procedures.Procedure(jf.procedures.IndexTrend(), cap=400, max_fall=0.15)
        >>> loop = jf.MSE(operating_models={"base": posterior}, procedures={"trend": rule})
    """

    rule: Callable[[History], ArrayLike]
    _: dataclasses.KW_ONLY
    cap: float | None = None
    max_rise: float | None = None
    max_fall: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.rule) or isinstance(self.rule, type):
            raise InputError(
                f"A procedure is {self.rule!r}. Give a rule, such as "
                f"jaxfish.procedures.Schaefer(), "
                "or a function from the history to a TAC."
            )
        for name in ("cap", "max_rise", "max_fall"):
            value = getattr(self, name)
            if value is not None and require_non_negative(name, value) > 1 and name != "cap":
                raise InputError(f"{name} is {value:g}. Give a share, as in 0.15 for 15%.")

    def _limits(self) -> np.ndarray:
        """The least and greatest multiple of the last TAC, and the cap."""
        given = self.max_fall, self.max_rise, self.cap
        fall, rise, cap = (np.inf if limit is None else limit for limit in given)
        return np.array([max(1 - fall, 0), 1 + rise, cap], float)
