"""`assess` with a life history that is not the stock's own: `python -m benchmarks.borrowed FOLDER`.

FOLDER holds assessed stocks, as `benchmarks.assessed` reads them, and `fishlife.csv`, which has
FishLife's predictions for each. Every window is assessed with three borrowed life histories, each
once as if it were exact and once with its errors stated. Add `tuning` to leave out the windows that
are set aside.
"""

import dataclasses
import sys
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfish as jf
from benchmarks.assessed import SET_ASIDE, Window, read_windows
from benchmarks.calibrate import answer, summary
from jaxfish.assessment.calibration import LENGTHS, WHOLE_CATCH
from jaxfish.biology.uncertainty import log_sd
from jaxfish.errors import quietly

ERRORS = {"linf": 0.1, "k": 0.25, "m": 0.36, "l50": 0.11}
_FISHLIFE = {"linf": "Loo", "k": "K", "m": "M", "l50": "Lm"}
_SHOWN = ["answered", "mean_error", "brier", "held", "width", "its intervals"]
_SHOWN += ["overfished", "of them called light"]


def borrowed(window: Window, predicted: pd.Series) -> dict[str, jf.LifeHistory]:
    noise = np.random.default_rng(zlib.crc32(window.name.encode()))
    wrong = {n: getattr(window.life, n) * noise.lognormal(0, log_sd(x)) for n, x in ERRORS.items()}
    wrong["l50"] = min(wrong["l50"], 0.95 * wrong["linf"])
    values = {name: predicted[column] for name, column in _FISHLIFE.items()}
    cv = {n: np.sqrt(np.expm1(predicted[f"sd_log_{x}"] ** 2)) for n, x in _FISHLIFE.items()}
    return {
        "Random errors": jf.LifeHistory(**wrong, cv=ERRORS),
        "FishLife": jf.LifeHistory(**values, cv=cv),
        "Maxima": jf.LifeHistory.from_maxima(largest_fish(window), predicted["tmax"]),
    }


def largest_fish(window: Window) -> float:
    every = [data.lengths for data in window.data.values()]
    return max(float(lengths.midpoints[lengths.counts.any(0)][-1]) for lengths in every)


def answers(windows: list[Window], fishlife: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for window in windows:
        for source, life in borrowed(window, fishlife.loc[window.name]).items():
            exact = dataclasses.replace(life, cv=None, correlation=None)
            for kind in (LENGTHS, WHOLE_CATCH):
                for errors, each in (("exact", exact), ("stated", life)):
                    row = {"source": source, "kind": kind, "errors": errors}
                    try:
                        rows.append(row | answer(window, window._replace(life=each).assess(kind)))
                    except jf.InputError as error:
                        print(f"{window.name}, {source}, {errors}: {error}")
    return pd.DataFrame(rows)


def main(folder: Path, only_tuning: bool) -> None:
    windows = [x for x in read_windows(folder) if not (only_tuning and x.name in SET_ASIDE)]
    with quietly():
        rows = answers(windows, pd.read_csv(folder / "fishlife.csv", index_col="folder"))
    for is_aside, part in rows.groupby(rows["window"].isin(SET_ASIDE)):
        groups = part.groupby(["source", "kind", "errors"], sort=False)
        table = groups.apply(summary, include_groups=False)[_SHOWN]
        print(f"\n{'Set aside' if is_aside else 'Used in tuning'}\n{table.round(3).to_string()}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), only_tuning="tuning" in sys.argv[2:])
