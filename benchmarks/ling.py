"""Icelandic ling, with its three gears, its survey and its ages at length.

The data are those of the Gadget course (github.com/gadget-framework/gadget-course), from Iceland's
Marine and Freshwater Research Institute. They are not distributed here. Give their folder, with
`lengths.csv`, `catch.csv` and `index.csv` beside the course's two files of ages, `aldist_*.csv`:
`python -m benchmarks.ling FOLDER`.
"""

import sys
import time
from pathlib import Path

import pandas as pd

import jaxfish as jf

# M, L∞, the weights (in tonnes) and the start of k are those of Gadget's example for ling.
# The maturity curve is a rough guess, on which only SPR and spawning biomass rest.
LIFE = jf.LifeHistory(
    linf=160, k=0.09, m=0.15, l50=75, l95=100, weight_a=2.28e-9, weight_b=3.2, max_age=15
)
FIRST_YEAR = 1994  # of the catch by gear
SURVEY_TIMING = 0.25  # the course has it in the second quarter


def data_in(folder: Path) -> jf.StockData:
    lengths = pd.read_csv(folder / "lengths.csv").query(f"year >= {FIRST_YEAR}")
    return jf.StockData(
        jf.read_lengths(lengths, bins="lower"),
        catch=pd.read_csv(folder / "catch.csv", index_col="year"),
        index={"survey": jf.read_series(folder / "index.csv")},
        ages={"longline": folder / "aldist_lln.csv", "survey": folder / "aldist_sur.csv"},
        surveys={"survey": SURVEY_TIMING},
    )


def model() -> jf.LIME:
    """L∞ is held, as the ages end at 11, long before growth slows."""
    growth = ["k", "t0", "cv_length"]
    return jf.LIME(
        LIFE, by_fleet=True, selects="length", sampled="midway", estimate=growth, sigma_catch=0.05
    )


def main() -> None:
    data = data_in(Path(sys.argv[1]))
    print(data)
    for when in ("first", "second"):
        start = time.perf_counter()
        fit = jf.fit(model(), data)
        print(f"The {when} fit took {time.perf_counter() - start:.0f} s.")
    print(fit.summary())
    for name in ("k", "t0", "cv_length", "theta", "theta_ages_at_length"):
        print(name, fit.table(name).round(3), sep="\n")
    for name in ("spr", "f", "spawning_biomass", "recruitment"):
        print(name, fit.table(name).round(2).iloc[::4], sep="\n")
    for name in ("lengths", "ages at length"):
        residuals = jf.one_step_residuals(fit, name).groupby("fleet")["residual"]
        print(name, residuals.agg(["size", "mean", "std"]).round(2), sep="\n")


if __name__ == "__main__":
    main()
