"""Effective draws of K a second, beside JAGS: `python -m benchmarks.sampling_speed [CASE.json]`.

A case has `years`, `catch`, `index` and `priors`. The default is a simulated stock.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import jaxfish as jf

HERE = Path(__file__).parent
SIMULATED = HERE.parent / "tests" / "reference" / "surplus_production" / "simulated.json"
PRIORS = {
    "lognormal": jf.priors.LogNormal,
    "uniform": jf.priors.Uniform,
    "inverse_gamma": jf.priors.InverseGamma,
}


def model_and_data(case: dict) -> tuple[jf.SurplusProduction, jf.StockData]:
    priors = {
        n: PRIORS[kind](*x) for n, prior in case["priors"].items() for kind, x in prior.items()
    }
    series = {name: pd.Series(case[name], case["years"]) for name in ("catch", "index")}
    return jf.SurplusProduction(priors=priors), jf.StockData(**series)


def jags(path: Path) -> tuple[np.ndarray, float]:
    """Two chains, in a process each."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, f"{seed}.json") for seed in (1, 2)]
        script = HERE / "jags" / "schaefer.R"
        for process in [subprocess.Popen(["Rscript", script, path, x.stem, x]) for x in outputs]:
            process.wait()
        chains = [json.loads(output.read_text()) for output in outputs]
    pooled = pd.concat(pd.DataFrame(chain | {"seconds": 0}) for chain in chains)
    pooled = pooled.eval("msy = r * K / 4\nsigma = process ** -0.5\ntau = observation ** -0.5")
    print(
        pooled[["K", "r", "msy", "sigma", "tau"]]
        .quantile([0.025, 0.5, 0.975])
        .to_json(orient="values", double_precision=5)
    )
    return np.array([chain["K"] for chain in chains]), max(chain["seconds"][0] for chain in chains)


def ours(path: Path) -> tuple[np.ndarray, float]:
    """A whole call with its defaults: fit, warm-up, draws, derived quantities and diagnostics."""
    model, data = model_and_data(json.loads(path.read_text()))
    for seed in (0, 1):
        began = time.perf_counter()
        posterior = jf.sample(model, data, seed=seed, progress=False)
        print(f"jaxfish, call {seed + 1}: {time.perf_counter() - began:.1f} s")
    return posterior.draws["K"], time.perf_counter() - began


if __name__ == "__main__":
    rates = []
    for sampler in (ours, jags):
        draws, seconds = sampler(Path(sys.argv[1]) if sys.argv[1:] else SIMULATED)
        rates.append(array_stats.ess(draws) / seconds)
        quantiles = np.quantile(draws, [0.025, 0.5, 0.975]).round(1)
        print(f"{sampler.__name__}: {seconds:.1f} s, {rates[-1]:.1f} a second; K {quantiles}")
    print(f"Ratio: {rates[0] / rates[1]:.0f}")
