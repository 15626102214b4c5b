"""What a management procedure is told each year, and what it answers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfish.errors import InputError

# A TAC, an effort and a size limit, with ∞, ∞ and 0 for none. Any NaN is a failure.
Orders = Float[Array, " 3"]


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


class LengthHistory(NamedTuple):
    """A `History` of a stock that has lengths.

    Attributes:
        year, years, catch, indices: as in a `History`.
        tac: the year before's; or its catch, if it had no TAC.
        lengths, midpoints: the fish measured by year and length class, and those classes.
        effort: by year, F as a multiple of that in the data's last year; NaN before that year.
        size_limit: the year before's, or 0.

    Example:
        >>> jf.procedures.LengthHistory._fields[5:]
        ('lengths', 'midpoints', 'effort', 'size_limit')
    """

    year: Array | int
    years: Int[Array, " year"]
    catch: Float[Array, " year"]
    indices: dict[str, Float[Array, " year"]]
    tac: Array | float
    lengths: Float[Array, "year bin"]
    midpoints: Float[Array, " bin"]
    effort: Float[Array, " year"]
    size_limit: Array | float


AnyHistory = History | LengthHistory


class Decision(NamedTuple):
    """What a rule may return in place of a TAC. Fishing stops at whichever limit comes first.

    With neither a TAC nor an effort, the effort stays as it was.

    Attributes:
        tac: a limit on the catch.
        effort: a limit on fishing, as a multiple of that in the data's last year.
        size_limit: the length below which no fish is killed, for a stock that has lengths.

    Example:
        >>> def larger_fish(history):
        ...     return jf.procedures.Decision(effort=0.8, size_limit=40)
    """

    tac: ArrayLike | None = None
    effort: ArrayLike | None = None
    size_limit: ArrayLike | None = None


def orders_of(answer: Decision | ArrayLike) -> Orders:
    decision = answer if isinstance(answer, Decision) else Decision(answer)
    parts = [jnp.asarray(jnp.nan if x is None else x, float).reshape(()) for x in decision]
    unset = np.array([each is None for each in decision])
    given = jnp.where(jnp.isfinite(jnp.stack(parts)), jnp.stack(parts), jnp.nan)
    return jnp.where(unset, np.array([np.inf, np.inf, 0]), given)


def require_data(rule: str, history: AnyHistory, *parts: str) -> None:
    """Of "lengths", "catch" and "index". Traced values cannot be told to be all missing."""
    held: dict[str, list[ArrayLike]] = {
        "lengths": [getattr(history, "lengths", np.nan)],
        "catch": [history.catch],
        "index": list(history.indices.values()),
    }

    def is_known(values: ArrayLike) -> bool:
        return isinstance(values, jax.core.Tracer) or bool(np.isfinite(values).any())

    if lacking := [part for part in parts if not any(map(is_known, held[part]))]:
        raise InputError(
            f"{rule} needs {' and '.join(lacking)}, which this operating model does not give. "
            "Lengths come from a LIME fit, an assessment or an OperatingModel; catch and index "
            "from a fit to them, or from a Trial whose Sampling has them."
        )
