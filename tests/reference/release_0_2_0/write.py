"""The script with which release 0.2.0 wrote this folder, from simulated data.

It runs only under that release, from the root of its source tree, and takes the folder to write.
`expected.json` records what 0.2.0 held in memory before saving, including which warnings were
grave. Never write the folder again with a later release.
"""

import dataclasses
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfish as jf
from jaxfish.errors import Grave
from jaxfish.storage.results import result_files
from tests import cases

assert jf.__version__ == "0.2.0"
folder = Path(sys.argv[1])

case = cases.load("lime", "medium_catch_10y")
data = cases.lime_data(case)
life = cases.lime_model(case).life
too_small = dataclasses.replace(life, linf=0.7 * life.linf)

only_the_sum = jf.Model(lambda p, y: ((y - p["a"] - p["b"]) ** 2).sum(), {"a": 0.0, "b": 0.0})
years = range(2001, 2013)
series = jf.StockData(
    catch=pd.Series(np.linspace(60, 115, 12), years),
    index=pd.Series(
        np.linspace(1, 0.6, 12) * np.random.default_rng(0).lognormal(0, 0.1, 12), years
    ),
)
priors = {"K": jf.priors.LogNormal(7, 0.6), "r": jf.priors.LogNormal(-1.2, 0.5)}
production = jf.SurplusProduction(priors=priors)

results = {
    "lime": jf.fit(jf.LIME(too_small), data),
    "own_model": jf.fit(only_the_sum, np.array([1.0, 2.0, 4.0])),
    "posterior": jf.sample(production, series, draws=10, chains=2, warmup=50, progress=False),
    "assessment": jf.assess(too_small, data),
}
expected = {}
for name, result in results.items():
    result.save(folder / f"{name}.jaxfish")
    expected[name] = {
        "text": repr(result),
        "grave": [warning for warning in result.warnings if isinstance(warning, Grave)],
        "totals": {key: float(np.nansum(values)) for key, values in result.estimate.items()},
    }
(folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n", encoding="utf-8")
(folder / "results.json").write_bytes(result_files(results["assessment"], {})["results.json"])

steady = {"steady": jf.OperatingModel("medium")}
study = jf.Study(operating_models=steady, estimators={"LB-SPR": jf.LBSPR}, replicates=3)
study.run(folder / "study", progress=False)
rules = {"constant": jf.procedures.ConstantCatch(60)}
trials = {"base": results["posterior"]}
loop = jf.MSE(operating_models=trials, procedures=rules, years=4, replicates=3)
loop.run(folder / "mse", progress=False)
for name in ("study", "mse"):
    (folder / name / "report.html").unlink()  # large, and never read back
    (folder / name / ".running").unlink(missing_ok=True)
