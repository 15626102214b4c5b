"""The rfb, rb and chr rules on a stock's data: what they need, and the reasons that they give."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfish.advice import formulas
from jaxfish.advice.formulas import Records, Reference
from jaxfish.advice.indicators import reading_doubts
from jaxfish.advice.result import Advice
from jaxfish.biology.life_history import LifeHistory, require_life
from jaxfish.data.stock import StockData
from jaxfish.errors import Grave, InputError, ranked, require_known, require_positive, warn
from jaxfish.models.common.lengths import checked_lengths
from jaxfish.models.common.series import listed_years

NEEDS = {"rfb": ("index", "lengths"), "rb": ("index",), "chr": ("index", "lengths", "catch")}
_OTHER_UNIT, _MATTERS = 10, 0.05


def rfb(
    life: LifeHistory,
    data: StockData,
    *,
    previous: float,
    lc: float | None = None,
    reference_length: float | None = None,
    trigger: float | None = None,
    multiplier: float | None = None,
    index: str | None = None,
) -> Advice:
    """The ICES rfb rule, for k below 0.32: previous × r × f × b × m (Fischer et al. 2020, 2021).

    r is the mean of the index's last two years over that of the three before. f is the last mean
    length at or above Lc, over the reference length. b is the last index over its trigger, up to 1.
    m is 0.95, or 0.9 if k is 0.2 or more. If b is 1, the advice stays within −30% and +20% of the
    previous. It is meant to stand for two years (ICES 2022).

    Args:
        life: its linf and k are used.
        data: with an index of biomass, and the lengths of the whole catch, discards included.
        previous: the last advised catch; the first time, the recent catch.
        lc: the length at first capture; by default, from the last five samples pooled.
        reference_length: by default LF=M, which ICES takes as 0.75 Lc + 0.25 L∞.
        trigger: by default, 1.4 times the lowest index. ICES keeps it once it is set.
        multiplier: in place of m.
        index: the name of the one to use, if there are several.

    Returns:
        An `Advice`, whose `factors` are "r", "f", "b" and "m".

    Example:
        >>> data = jf.StockData(lengths=lengths, index=series.index)
        >>> 70 <= jf.advice.rfb(life, data, previous=100, trigger=1e-9).catch <= 120
        True
    """
    given = Reference(lc, reference_length, trigger, multiplier)
    return _advise("rfb", life, data, previous, given, index)


def rb(
    life: LifeHistory | None,
    data: StockData,
    *,
    previous: float,
    lc: float | None = None,
    reference_length: float | None = None,
    trigger: float | None = None,
    multiplier: float | None = None,
    index: str | None = None,
) -> Advice:
    """The ICES rb rule, a last resort where there are no lengths: previous × r × b × 0.5.

    r, b and the stability clause are as for `rfb`. The advice falls unless the index doubles, and
    is meant to stand for two years (ICES 2022).

    Args:
        life: only to say which rule suits the stock, so it may be None.
        data, previous, trigger, multiplier, index: as for `rfb`.
        lc, reference_length: not used. They let one rule stand in for another.

    Returns:
        An `Advice`, whose `factors` are "r", "b" and "m".

    Example:
        >>> jf.advice.rb(None, series, previous=100).factors["m"]
        0.5
    """
    given = Reference(lc, reference_length, trigger, multiplier)
    return _advise("rb", life, data, previous, given, index)


def chr(
    life: LifeHistory,
    data: StockData,
    *,
    previous: float,
    lc: float | None = None,
    reference_length: float | None = None,
    trigger: float | None = None,
    multiplier: float | None = None,
    index: str | None = None,
) -> Advice:
    """The ICES chr rule, for k from 0.32 to 0.45: index × harvest rate × b × 0.5.

    The index is the last one. The harvest rate is the mean of catch / index over the years whose
    mean length was above the reference length (Fischer et al. 2022). b and the stability clause are
    as for `rfb`. The advice is for one year (ICES 2022).

    Args:
        data: as for `rfb`, and with the catch.
        life, previous, lc, reference_length, trigger, multiplier, index: as for `rfb`.

    Returns:
        An `Advice`, whose `factors` are "index", "harvest_rate", "b" and "m".

    Example:
        >>> data = jf.StockData(lengths=lengths, catch=series.catch, index=series.index)
        >>> list(jf.advice.chr(life, data, previous=100, reference_length=40).factors)
        ['index', 'harvest_rate', 'b', 'm']
    """
    given = Reference(lc, reference_length, trigger, multiplier)
    return _advise("chr", life, data, previous, given, index)


def checked_reference(life: LifeHistory | None, given: Reference) -> Reference:
    values = {n: require_positive(n, x) for n, x in given._asdict().items() if x is not None}
    for name in ("lc", "reference_length"):
        if life and not life.linf / 50 < values.get(name, life.l50) < life.linf:
            raise InputError(
                f"{name} is {values[name]:g}, but linf is {life.linf:g}. Give a length below linf, "
                "in the same unit."
            )
    if values.get("multiplier", 1) > 2:
        raise InputError(f"multiplier is {values['multiplier']:g}. Give it as in 0.95.")
    return Reference(**values)


def suited_rule(k: float) -> str | None:
    return "rfb" if k < formulas.MEDIUM_K else "chr" if k < formulas.FAST_K else None


def _advise(
    rule: str,
    life: LifeHistory | None,
    data: StockData,
    previous: float,
    given: Reference,
    index: str | None,
) -> Advice:
    if life is not None or rule != "rb":
        require_life(life)
    previous, given = require_positive("previous", previous), checked_reference(life, given)
    seen = _records(rule, life, data, index)
    reference = formulas.reference_for(rule, life, seen, given)
    factors = formulas.factors_of(rule, seen, reference)
    catch, uncapped = map(float, formulas.advised(factors, previous))
    basis = _basis(rule, data.years, seen, reference, given)
    if unknown := [name for name, value in factors.items() if not np.isfinite(value)]:
        raise InputError(f"The {rule} rule {_LACKS[unknown[0]]}")

    start = f"The previous advice of {previous:,.5g} times the" if "r" in factors else "The"
    basis["uncapped"] = f"{start} product of these factors."
    basis["catch"] = (
        "The index is below its trigger, so the change is not limited."
        if factors["b"] < 1
        else f"Kept within −30% and +20% of the previous advice of {previous:,.5g}."
    )
    notes = _doubts(rule, life, data.years, seen, previous)
    if life is not None and rule != "rb":
        notes += _length_doubts(life, data, reference, given)
    warn(notes)
    notes += data._doubts + (reading_doubts(data.lengths) if rule != "rb" else [])
    values = {name: float(value) for name, value in factors.items()}
    return Advice(f"{rule} rule", catch, uncapped, values, basis, ranked(notes)[0])


_LACKS = {
    "r": "needs the index in at least one of the three years before its last two. Add years.",
    "f": "needs a sample with fish of length Lc or more. Check lc.",
    "harvest_rate": "needs a year with catch and index whose mean length is above the reference "
    "length, and there is none. Use another rule, or give a reference_length that you can justify.",
}


def _records(rule: str, life: LifeHistory | None, data: StockData, index: str | None) -> Records:
    if not isinstance(data, StockData):
        raise InputError(f"data is a {type(data).__name__}. Give a jaxfish.StockData.")
    if lacking := [part for part in NEEDS[rule] if getattr(data, part) is None]:
        other = " With an index alone, use the rb rule." if "index" not in lacking else ""
        raise InputError(
            f"The {rule} rule needs {' and '.join(lacking)}, which the data lack. Add that to "
            f"StockData; in a TOML file, under [data].{other}"
        )
    indices = data._named("index")
    if index is None and len(indices) > 1:
        raise InputError(
            f"The {rule} rule takes one index. Give index= one of {', '.join(indices)}."
        )
    require_known("index", [index := index or next(iter(indices))], indices)
    if not indices[index].count():
        raise InputError(f"The {rule} rule needs an index, and '{index}' is empty.")
    catch = pd.DataFrame(data._named("catch")).reindex(data.years)
    within = catch.ffill().notna() & catch.bfill().notna()
    total = catch.sum(axis=1, min_count=1).mask((catch.isna() & within).any(axis=1))
    series = indices[index].reindex(data.years).to_numpy(), total.to_numpy(float)
    lengths = None, None
    if life is not None and rule != "rb":
        placed = checked_lengths(f"The {rule} rule", data, life)[0]._placed(data.years)
        lengths = placed.counts, placed.midpoints  # type: ignore[assignment]
    return Records(*jax.tree.map(jnp.asarray, (*series, *lengths)))


def _basis(
    rule: str, years: np.ndarray, seen: Records, reference: Reference, given: Reference
) -> dict[str, str]:
    last, origin = _last_year(years, seen.index), "as given"
    newer, older = (listed_years(years[np.asarray(x)]) for x in formulas.trend_years(seen.index))
    trigger = origin if given.trigger else "which is 1.4 times the lowest index"
    shared = {
        "b": f"The index of {last}, {formulas.latest(seen.index):,.5g}, over a trigger of "
        f"{reference.trigger:,.5g}, {trigger}; at most 1.",
        "m": "As given." if given.multiplier else "The precautionary multiplier that ICES uses.",
    }
    trend = {"r": f"The mean index of {newer}, over that of {older}."}
    if rule == "rb":
        return trend | shared
    lc = f"Lc is {reference.lc:.4g}, {origin if given.lc else 'from the last five samples'}."
    length = f"{reference.reference_length:.5g}, "
    length += origin if given.reference_length else "which is 0.75 Lc + 0.25 L∞"
    if rule == "chr":
        light = listed_years(years[np.asarray(formulas.lightly_fished(seen, reference))])
        rate = f"The mean of catch / index in {light}, when the mean length was above {length}."
        return {"index": f"That of {last}.", "harvest_rate": f"{rate} {lc}"} | shared
    means = formulas.mean_length(seen.midpoints, seen.counts, reference.lc)
    mean = f"The mean length of {_last_year(years, means)}, {formulas.latest(means):.5g}"
    return trend | {"f": f"{mean}, over {length}. {lc}"} | shared


def _last_year(years: np.ndarray, values: jax.Array) -> int:
    return int(years[np.isfinite(values)].max(initial=0))


def _doubts(
    rule: str, life: LifeHistory | None, years: np.ndarray, seen: Records, previous: float
) -> list[str]:
    notes: list[str] = []
    if life is not None and (suited := suited_rule(life.k)) != rule:
        instead = f"the {suited} rule" if suited else "methods for short-lived fish"
        notes.append(
            f"For a k of {life.k:g}, ICES advises {instead}, if there are the data for it; and "
            f"not the {rule} rule."
        )
    if rule != "chr" and (count := sum(x.sum() for x in formulas.trend_years(seen.index))) < 5:
        notes.append(f"The index has only {count} of its last five years, so r is less certain.")
    ends = {"index": _last_year(years, seen.index)}
    ends |= {} if seen.counts is None else {"lengths": _last_year(years, 1 / seen.counts.sum(1))}
    newest = max(*ends.values(), _last_year(years, seen.catch))
    notes += [
        f"The last year of the {name} is {end}, but other data reach {newest}. The advice does not "
        "reflect what happened since."
        for name, end in ends.items()
        if end < newest - 1
    ]
    recent = float(formulas.latest(seen.catch, 3))
    if recent > 0 and not 1 / _OTHER_UNIT < previous / recent < _OTHER_UNIT:
        message = f"previous is {previous:,.5g}, but the recent catch is {recent:,.5g}."
        notes.append(Grave(f"{message} Check that they are in one unit."))
    return notes


def _length_doubts(
    life: LifeHistory, data: StockData, reference: Reference, given: Reference
) -> list[str]:
    notes = []
    own = float(formulas.length_at_f_equal_m(reference.lc, life.linf, life.m / life.k))
    if not given.reference_length and abs(own / reference.reference_length - 1) > _MATTERS:
        notes.append(
            f"ICES's LF=M takes M / k as 1.5, but this life history has {life.m / life.k:.2g}. If "
            f"you trust that, give reference_length={own:.4g}."
        )
    if np.isfinite(data.lengths.ends[1]):
        notes.append("The last length class is open, so the mean length is too low. Split it.")
    return notes
