"""A study of 600 fits from an empty cache, beside TMB on all cores. Run it on an idle machine."""

import os
import statistics
import sys
import tempfile
import warnings

import jaxfish as jf
from benchmarks import measure, simulated, tmb_runner

STOCKS = {name: jf.OperatingModel(name, fishing="two-way") for name in ("medium", "long")}
DATA = {
    "rich": jf.Sampling(catch=True, index=True),
    "ten years and catch": jf.Sampling(length_years=10, catch=True),
    "ten years": jf.Sampling(length_years=10),
}
REPLICATES = 100
TMB_REPLICATES = 4


def run_study() -> int:
    """Return the number of fits that converged."""
    warnings.simplefilter("ignore", UserWarning)
    estimators = {"LIME": jf.LIME}
    study = jf.Study(
        operating_models=STOCKS, data=DATA, estimators=estimators, replicates=REPLICATES
    )
    return int(study.run(progress=False).table()["converged"].sum())


def as_case(stock: jf.OperatingModel, data: jf.StockData) -> simulated.Case:
    """Return a data set as TMB's script reads it. Its search starts from the true selectivity."""
    life = {name: x for name, x in vars(stock.life).items() if x is not None}
    series = {name: getattr(data, name) for name in ("catch", "index")}
    return simulated.reference("medium_rich") | {
        "life_history": life,
        "years": data.years.tolist(),
        "bin_midpoints": data.lengths.midpoints.tolist(),
        "counts": data.lengths.counts.tolist(),
        "start": {"s50": stock.s50, "s95": stock.s95},
        **{name: None if x is None else x.tolist() for name, x in series.items()},
    }


def main() -> None:
    print(measure.machine(), end="\n\n")
    cores = os.cpu_count() or 1
    sample = [
        as_case(stock, data)
        for stock in STOCKS.values()
        for sampling in DATA.values()
        for data in stock.simulate(TMB_REPLICATES, sampling)
    ]
    tmb_runner.fit(sample[:1])  # its one-off C++ compilation is not counted
    peers = tmb_runner.fit(sample, processes=cores)
    tmb_rate = cores / statistics.mean(peer["seconds"] for peer in peers)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "benchmarks.study_speed", "once"]
        usage = measure.process(command, JAXFISH_CACHE=folder)
    fits = len(STOCKS) * len(DATA) * REPLICATES
    rate = fits / usage.seconds
    print(
        f"{fits} fits, of which {usage.output.strip()} converged, took {usage.seconds:.0f} s and "
        f"{usage.gigabytes:.2f} GB. That is {rate:.2g} a second, and {rate / tmb_rate:.3g} times "
        f"TMB's {tmb_rate:.2g}."
    )


if __name__ == "__main__":
    print(run_study()) if sys.argv[1:] else main()
