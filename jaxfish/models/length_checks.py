"""Whether length data and a life history belong together, and the bins that span both."""

import numpy as np

from jaxfish.biology.life_history import LifeHistory
from jaxfish.data.binning import MAX_BINS
from jaxfish.data.lengths import Lengths
from jaxfish.errors import InputError

_LARGEST = 1.3  # the greatest plausible length, over L∞


def check_lengths(lengths: Lengths, life: LifeHistory) -> list[str]:
    """Refuse what cannot be right; return notes on what is doubtful."""
    pooled = lengths.counts.sum(0)
    if not pooled.any():
        raise InputError(
            "There are no fish in the length data: every count is 0 or empty. Check that the "
            "right file and sheet were read."
        )
    median, largest = (length_quantile(lengths, share) for share in (0.5, 0.99))
    if median > _LARGEST * life.linf:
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
    outsized = pooled * (lengths.midpoints > _LARGEST * life.linf)
    if outsized.any():
        notes.append(
            f"{outsized.sum():.6g} of {pooled.sum():.6g} fish are longer than {_LARGEST} times "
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


def extended(lengths: Lengths, life: LifeHistory, years: np.ndarray) -> Lengths:
    """The samples over all of `years`, with empty bins added down to 0 and up to 1.3 L∞."""
    width, midpoints = lengths.bin_width, lengths.midpoints
    below = max(int(np.ceil(midpoints[0] / width - 1e-6)) - 1, 0)
    above = max(int(np.floor((_LARGEST * life.linf - midpoints[-1]) / width + 1e-6)), 0)
    if below + len(midpoints) + above > MAX_BINS:
        raise InputError(
            f"Bins of {width:g} up to a linf of {life.linf:g} number more than {MAX_BINS}. "
            "Give a larger bin_width."
        )
    steps = np.arange(-below, len(midpoints) + above)
    counts = np.zeros((len(years), len(steps)))
    counts[lengths.years - years[0], below : below + len(midpoints)] = lengths.counts
    return Lengths(years, np.round(midpoints[0] + steps * width, 10), width, counts, lengths.notes)
