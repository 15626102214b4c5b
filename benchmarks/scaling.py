"""LIME on ten times the years, bins and data sets, as ratios to the base. Run it when idle."""

import sys
import time
import warnings

import jaxfish as jf
from benchmarks import measure

BASE = {"years": 20, "bins": 84, "datasets": 1}
CASES = [
    {},
    {"years": 200},
    {"bins": 840},
    {"datasets": 128},
    {"datasets": 1280},
    {"datasets": 10_000},
]


def warm_seconds(years: int, bins: int, datasets: int) -> float:
    warnings.simplefilter("ignore", UserWarning)
    stock = jf.OperatingModel("medium", fishing=0.3, sigma_f=0.1, years=years)
    sampling = jf.Sampling(bin_width=84 / bins, theta=5, catch=True, index=True)
    model, simulated = jf.LIME(stock.life), stock.simulate(datasets, sampling)
    jf.fit(model, simulated[0])
    start = time.perf_counter()
    jf.fit_many(model, simulated)
    return time.perf_counter() - start


def main() -> None:
    """Each case has a process of its own, for its peak memory."""
    print(measure.machine(), "\n\n| Years | Bins | Data sets | Seconds | Over the base | Peak GB |")
    base = None
    for case in CASES:
        sizes = (BASE | case).values()
        usage = measure.process([sys.executable, "-m", "benchmarks.scaling", *sizes])
        base = base or float(usage.output)
        figures = (float(usage.output), float(usage.output) / base, usage.gigabytes)
        print("|", " | ".join([*map(str, sizes), *(f"{x:.3g}" for x in figures)]), "|", flush=True)


if __name__ == "__main__":
    print(warm_seconds(*map(int, sys.argv[1:]))) if sys.argv[1:] else main()
