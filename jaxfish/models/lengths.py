"""What the length-based models share: checks of their data, and the bins that they use."""

import dataclasses
from typing import Any

import numpy as np

from jaxfish.biology.life_history import LifeHistory
from jaxfish.data.binning import MAX_BINS
from jaxfish.data.lengths import Lengths
from jaxfish.data.stock import StockData
from jaxfish.errors import InputError
from jaxfish.inference.parameters import corner, pad, round_up
from jaxfish.inference.priors import Normal
from jaxfish.inference.problem import Arrays
from jaxfish.inference.quantities import Quantity

LARGEST = 1.3  # the greatest plausible length, over L∞
_UNINFORMATIVE_SPR = 0.7  # an interval this wide spans both a healthy and an overfished stock


def require_lengths(model: str, data: Any) -> Lengths:
    if not isinstance(data, StockData) or data.lengths is None:
        raise InputError(
            f"{model} needs length data. Give it jaxfish.StockData(lengths=jaxfish.read_lengths"
            "(...)); in a TOML file, lengths under [data]."
        )
    return data.lengths


def check_lengths(lengths: Lengths, life: LifeHistory) -> list[str]:
    """Refuse what cannot be right; return notes on what is doubtful."""
    pooled = lengths.counts.sum(0)
    if not pooled.any():
        raise InputError(
            "There are no fish in the length data: every count is 0 or empty. Check that the "
            "right file and sheet were read."
        )
    median, largest = (length_quantile(lengths, share) for share in (0.5, 0.99))
    if median > LARGEST * life.linf:
        raise InputError(
            f"Half of the fish are {median:g} or longer, but linf is {life.linf:g}. The lengths "
            "may be in mm and linf in cm: give the lengths and the life history in one unit."
        )
    if largest < 0.18 * life.linf:
        raise InputError(
            f"Nearly all fish are {largest:g} or shorter, but linf is {life.linf:g}. The lengths "
            "may be in cm and linf in mm: give the lengths and the life history in one unit."
        )

    notes = []
    outsized = pooled * (lengths.midpoints > LARGEST * life.linf)
    if outsized.any():
        notes.append(
            f"{outsized.sum():.6g} of {pooled.sum():.6g} fish are longer than {LARGEST} times "
            f"linf ({life.linf:g}), up to {lengths.midpoints[outsized > 0][-1]:g}. They are kept, "
            "but the growth curve hardly allows them. Check them, linf and cv_length."
        )
    if life.l95 is None and not 5 <= life.linf <= 200:
        notes.append(
            f"Without l95, the maturity curve assumes centimetres, but a linf of {life.linf:g} "
            "suggests another unit. Give l95."
        )
    if life.l50 < 0.15 * life.linf:
        notes.append(
            f"l50 ({life.l50:g}) is very small beside linf ({life.linf:g}). Check that both are "
            "in the same unit."
        )
    return notes


def length_quantile(lengths: Lengths, share: float) -> float:
    """The midpoint of the bin that holds this quantile of all years' fish."""
    cumulative = lengths.counts.sum(0).cumsum()
    return float(lengths.midpoints[np.searchsorted(cumulative, share * cumulative[-1])])


def extended(lengths: Lengths, life: LifeHistory, years: np.ndarray, longest: float = 0) -> Lengths:
    """The samples of `years`, with empty bins added down to 0, and up to 1.3 L∞ or `longest`."""
    width, midpoints = lengths.bin_width, lengths.midpoints
    top = max(LARGEST * life.linf, longest + width / 2)
    below = max(int(np.ceil(midpoints[0] / width - 1e-6)) - 1, 0)
    above = max(int(np.floor((top - midpoints[-1]) / width + 1e-6)), 0)
    if below + len(midpoints) + above > MAX_BINS:
        raise InputError(
            f"Bins of {width:g} up to a linf of {life.linf:g} number more than {MAX_BINS}. "
            "Give a larger bin_width."
        )
    steps = np.arange(-below, len(midpoints) + above)
    counts = np.zeros((len(years), len(steps)))
    kept = lengths.counts[np.isin(lengths.years, years)]
    counts[np.isin(years, lengths.years), below : below + len(midpoints)] = kept
    return Lengths(years, np.round(midpoints[0] + steps * width, 10), width, counts, lengths.notes)


def padded_bins(midpoints: np.ndarray) -> int:
    """One of a few standard sizes, so that most stocks share an executable with others."""
    return max(round_up(len(midpoints), 48), 96)


def open_ended_bins(midpoints: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Padded midpoints, and edges that put all lengths beyond the ends in the end bins."""
    bins, far = padded_bins(midpoints), 1e3 * (midpoints[-1] + width)
    edges = np.append(-far, midpoints[:-1] + width / 2)
    return pad(midpoints, (bins,), midpoints[-1]), pad(edges, (bins + 1,), far)


def with_counts(lengths: Lengths, padded: np.ndarray) -> Lengths:
    return dataclasses.replace(lengths, counts=padded[corner(lengths.counts.shape)], notes=())


def vague_spread(linf: float) -> Normal:
    """A prior for log(S95 − S50), whose likelihood is flat at both ends."""
    return Normal(float(np.log(0.1 * linf)), 1.5)


def observed_proportions(lengths: Lengths) -> np.ndarray:
    size = lengths.counts.sum(1, keepdims=True)
    return lengths.counts / np.where(size > 0, size, np.nan)


def uninformative_spr(spr: Quantity, estimate: Arrays, se: Arrays, remedy: str) -> list[str]:
    lower, upper = spr.interval(estimate["spr"][-1], se["spr"][-1])
    if not upper - lower > _UNINFORMATIVE_SPR:
        return []
    return [
        f"The data say little about the last year's SPR: its 95% interval is {lower:.2f} to "
        f"{upper:.2f}. Do not base advice on the estimate alone; {remedy}."
    ]
