"""The ICES rules for data-limited stocks, for one piece of advice and for a closed loop alike.

From ICES (2022), Technical guidance for harvest control rules and stock assessments for stocks in
categories 2 and 3. Arrays run over calendar years, and are NaN where nothing is known.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from jaxfish.biology.life_history import LifeHistory

RULES = ("rfb", "rb", "chr")
USUAL_M_OVER_K = 1.5
SLOW_K, MEDIUM_K, FAST_K = 0.2, 0.32, 0.45
_POOLED_YEARS, _TRIGGER, _STABILITY = 5, 1.4, (0.7, 1.2)

ByYear = Float[Array, " year"]


class Records(NamedTuple):
    index: ByYear  # type: ignore[assignment]  # hides a tuple's method
    catch: ByYear
    counts: Float[Any, "year bin"]  # None, as are the midpoints, for a rule that needs no lengths
    midpoints: Float[Any, " bin"]


class Reference(NamedTuple):
    """What ICES sets once for a stock, and then keeps. None is for the data to decide."""

    lc: Any = None
    reference_length: Any = None
    trigger: Any = None
    multiplier: Any = None
    harvest_rate: Any = None


def reference_for(
    rule: str, life: LifeHistory | None, seen: Records, given: Reference
) -> Reference:
    found = _filled(given, trigger=_TRIGGER * jnp.nanmin(seen.index))
    if rule == "rb":
        return _filled(found, multiplier=0.5)
    assert life is not None
    found = _filled(found, lc=recent_first_capture(seen.midpoints, seen.counts))
    found = _filled(found, reference_length=length_at_f_equal_m(found.lc, life.linf))
    if rule == "rfb":
        return _filled(found, multiplier=0.95 if life.k < SLOW_K else 0.9)
    rates = jnp.where(lightly_fished(seen, found), seen.catch / seen.index, jnp.nan)
    return _filled(found, multiplier=0.5, harvest_rate=jnp.nanmean(rates))


def factors_of(rule: str, seen: Records, reference: Reference) -> dict[str, Scalar]:
    last = latest(seen.index)
    shared = {"b": jnp.minimum(last / reference.trigger, 1), "m": jnp.asarray(reference.multiplier)}
    if rule == "chr":
        return {"index": last, "harvest_rate": jnp.asarray(reference.harvest_rate)} | shared
    newer, older = trend_years(seen.index)
    trend = {"r": mean_over(newer, seen.index) / mean_over(older, seen.index)}
    if rule == "rb":
        return trend | shared
    mean = latest(mean_length(seen.midpoints, seen.counts, reference.lc))
    return trend | {"f": mean / reference.reference_length} | shared


def advised(factors: Mapping[str, Scalar], previous: ArrayLike) -> tuple[Scalar, Scalar]:
    """With and without the stability clause, which lapses when the index is below its trigger."""
    uncapped = jnp.asarray(math.prod(factors.values()) * (previous if "r" in factors else 1))
    stable = uncapped.clip(*(limit * previous for limit in _STABILITY))
    return jnp.where(factors["b"] < 1, uncapped, stable), uncapped


def first_capture(midpoints: Array, counts: Float[Array, "... bin"]) -> Float[Array, "..."]:
    """Lc: the first class that holds at least half as many fish as the fullest."""
    return midpoints[jnp.argmax(counts >= counts.max(-1, keepdims=True) / 2, -1)]


def recent_first_capture(midpoints: Array, counts: Array) -> Scalar:
    counts = jnp.nan_to_num(counts)
    return first_capture(midpoints, last_of(counts.sum(1) > 0, _POOLED_YEARS) @ counts)


def mean_length(midpoints: Array, counts: Array, lc: ArrayLike) -> ByYear:
    """Of the fish of length `lc` and over, which may differ by year."""
    selected = counts * (midpoints[None] >= jnp.reshape(lc, (-1, 1)) * (1 - 1e-9))
    return selected @ midpoints / selected.sum(1)


def length_at_f_equal_m(lc: ArrayLike, linf: float, m_over_k: float = USUAL_M_OVER_K) -> Array:
    """The mean length above Lc in equilibrium at F = M (Beverton and Holt 1956)."""
    return (linf + 2 * m_over_k * jnp.asarray(lc)) / (1 + 2 * m_over_k)


def lightly_fished(seen: Records, reference: Reference) -> Bool[Array, " year"]:
    """The years whose harvest rate the chr rule takes as sustainable."""
    means = mean_length(seen.midpoints, seen.counts, reference.lc)
    return (means > reference.reference_length) & ~jnp.isnan(seen.catch + seen.index)


def trend_years(index: ByYear) -> tuple[Bool[Array, " year"], Bool[Array, " year"]]:
    """Those with a value, of the index's last two calendar years and of the three before."""
    known, places = ~jnp.isnan(index), jnp.arange(len(index))
    ago = (places * known).max() - places
    return known & (ago < 2), known & (ago >= 2) & (ago < 5)


def last_of(flags: Bool[Array, " year"], count: int) -> Bool[Array, " year"]:
    return flags & (flags.sum() - flags.cumsum() < count)


def latest(values: ByYear, count: int = 1) -> Scalar:
    """The mean of the last so many that are known."""
    return mean_over(last_of(~jnp.isnan(values), count), values)


def mean_over(years: Bool[Array, " year"], values: ByYear) -> Scalar:
    return jnp.where(years, values, 0).sum() / years.sum()


def _filled(reference: Reference, **values: ArrayLike) -> Reference:
    return reference._replace(**{n: x for n, x in values.items() if getattr(reference, n) is None})
