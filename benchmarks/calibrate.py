"""Derive the constants that correct `assess`: `python -m benchmarks.calibrate FOLDER`.

FOLDER holds assessed stocks, as `benchmarks.assessed` reads them.
docs/models/assess.md gives the method.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

import jaxfish.assessment
from benchmarks.assessed import Window, history_of, read_windows
from jaxfish.assessment.belief import SCALES, Belief
from jaxfish.assessment.calibration import Line
from jaxfish.assessment.choice import LBSPR_WEIGHT, choose
from jaxfish.assessment.evidence import evidence_of
from jaxfish.assessment.members import fit_members

SHIPPED = Path(jaxfish.assessment.__file__).parent / "calibration.json"
# Twenty stocks cannot fix a line well, so it is drawn towards no correction, by normal priors:
# on the slope, and on the mean shift as a share of the error.
SLOPE_SD, SHIFT_SD = 0.2, 0.25


class Case(NamedTuple):
    stock: str
    raw: Belief  # of the last year alone
    reference: float


def cases_of(windows: list[Window], kind: str) -> dict[str, list[Case]]:
    """By quantity, the uncorrected answer for each window. One that fails is NaN."""
    cases: dict[str, list[Case]] = {name: [] for name in SCALES}
    for window in windows:
        choice = choose(window.life, window.data[kind], history_of(kind), "weight", None)
        members = fit_members(choice)
        for name, belief in evidence_of(members).beliefs.items():
            last = (np.where(members.usable, x[-1:], np.nan) for x in belief[1:])
            cases[name].append(Case(window.stock, Belief(name, *last), window.reference[name]))
    return cases


def line_through(cases: list[Case]) -> Line:
    cases = [case for case in cases if np.isfinite(case.raw.centre[0])]
    x, se = (np.concatenate([case.raw[part] for case in cases]) for part in (1, 2))
    y = SCALES[cases[0].raw.name].to(np.array([case.reference for case in cases]))
    gaps, centred = y - x, x - x.mean()
    shift = gaps.sum() / (len(x) + SHIFT_SD**-2)
    tilt = centred @ gaps / (centred @ centred + gaps.var() / SLOPE_SD**2)
    residuals, usual = gaps - shift - tilt * centred, np.median(se)

    def surprise(error: float) -> float:
        variances = error**2 + np.maximum(se**2 - usual**2, 0)
        return (residuals**2 / variances).sum() - (len(x) - 1)

    error = brentq(surprise, 1e-3, 10)
    return Line(shift - tilt * x.mean(), 1 + tilt, x.min(), x.max(), error, usual, np.nan)


def left_out(cases: list[Case]) -> Iterator[Belief]:
    """Each case, corrected by a line that its own stock had no part in."""
    for case in cases:
        yield line_through([x for x in cases if x.stock != case.stock]).corrected(case.raw)


def stored_line(cases: list[Case]) -> dict[str, float]:
    errors = [x.median[0] - case.reference for x, case in zip(left_out(cases), cases, strict=True)]
    line = line_through(cases)._replace(mean_error=np.nanmean(np.abs(errors)))
    return {name: round(float(value), 3) for name, value in line._asdict().items()}


def main(folder: Path) -> None:
    windows = read_windows(folder)
    lines = {
        kind: {name: stored_line(cases) for name, cases in cases_of(windows, kind).items()}
        for kind in LBSPR_WEIGHT
    }
    document = {"stocks": len({window.stock for window in windows}), "lines": lines}
    SHIPPED.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")
    print(f"Wrote {SHIPPED}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
