"""LIME beside TMB on simulated stocks: does each find the same optimum from its own start?

TMB starts from the true selectivity, and jaxfish from what it reads in the data.
"""

import os
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxfish as jf
from benchmarks import simulated, tmb_runner
from tests import cases

STOCKS = 180
TMB_LOSES_DIGITS = 21  # from about this log θ, its differences of lgamma are out by over 1e-3


def compare(case: simulated.Case, peer: dict[str, Any]) -> dict[str, Any]:
    fit = jf.fit(cases.lime_model(case), cases.lime_data(case))
    gap = fit.nll - peer["nll"]
    if peer["fixed"][len(case["years"]) + 3] > TMB_LOSES_DIGITS and abs(gap) > 1e-3:
        outcome = "TMB inexact"
    else:
        outcome = "same nll" if abs(gap) <= 1e-3 else "ours lower" if gap < 0 else "TMB lower"
    return {
        "years of lengths": np.any(case["counts"], axis=1).sum(),
        "stocks": 1,
        outcome: 1,
        "ours converged": fit.converged,
        "TMB converged": peer["positive_definite"] and peer["max_gradient"] < 0.01,
    }


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    stocks = [simulated.varied(seed) for seed in range(STOCKS)]
    tmb_runner.fit(stocks[:1])  # so that the processes do not each compile the template
    peers = tmb_runner.fit(stocks, processes=os.cpu_count() or 1)
    table = pd.DataFrame(map(compare, stocks, peers))
    print(table.groupby("years of lengths").sum().astype(int).to_string())


if __name__ == "__main__":
    main()
