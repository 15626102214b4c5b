"""LIME beside the tuned TMB template, on `medium_rich`. Run it on an idle machine."""

import functools
import os
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax

import jaxfish as jf
from benchmarks import measure, simulated, simulated_history, tmb_runner
from tests import cases

EXAMPLE = Path(__file__).parents[1] / "examples" / "simulated" / "stock.toml"  # the same data
BATCH, TMB_BATCH = 128, 32
ROUNDS = 5


def row(name: str, ours: float, theirs: float, note: str = "") -> None:
    print(f"| {name} | {ours:.3g} | {theirs:.3g} | {theirs / ours:.2g} | {note} |", flush=True)


def whole_processes(folder: str) -> None:
    """Medians of rounds that take turns, since the machine's own speed drifts."""
    ours = [sys.executable, "-m", "jaxfish", "fit", str(EXAMPLE), "--no-report", "--out", folder]
    theirs = tmb_runner.command([simulated.REFERENCE / "medium_rich.json"])
    rounds = []
    for number in range(ROUNDS):
        cache = str(Path(folder, f"cache{number}"))
        commands = (ours, theirs, ours)
        rounds.append([measure.process(command, JAXFISH_CACHE=cache) for command in commands])
    first, tmb, second = (sorted(usages)[ROUNDS // 2] for usages in zip(*rounds, strict=True))
    for name, usage in (("First run ever", first), ("Second process", second)):
        note = f"{usage.gigabytes:.2f} GB; TMB {tmb.gigabytes:.2f} GB"
        row(name, usage.seconds, tmb.seconds, note)


def warm_fit(case: simulated.Case) -> None:
    model, data = cases.lime_model(case), cases.lime_data(case)
    fit, peers = jf.fit(model, data), tmb_runner.fit([case] * 3)
    tmb_seconds = statistics.median(peer["seconds"] for peer in peers)
    seconds = measure.median_seconds(lambda: jf.fit(model, data), repeats=11)
    row("Warm fit", seconds, tmb_seconds, f"nll differs by {abs(fit.nll - peers[0]['nll']):.0e}")

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, _, **__: events.append(name))
    changed = simulated.simulate(case, seed=0)
    changed["life_history"] = case["life_history"] | {"m": 0.4, "k": 0.2, "steepness": 0.9}
    model, data = cases.lime_model(changed), cases.lime_data(changed)
    seconds = measure.median_seconds(lambda: jf.fit(model, data), repeats=1)
    compilations = sum("compile" in name for name in events)
    row(
        "New data and life history",
        seconds,
        tmb_runner.fit([changed])[0]["seconds"],
        f"{compilations} compilations",
    )


def long_assessment(case: simulated.Case) -> None:
    """TMB fits `case`, which is far smaller."""
    life = simulated_history.ROCKFISH
    stocks = [cases.history_data(simulated_history.simulate(life, 130, seed)) for seed in range(5)]
    calls = [
        functools.partial(jf.assess, jf.LifeHistory(**life), data, catch_history="complete")
        for data in stocks
    ]
    calls[0]()
    seconds = [measure.median_seconds(call, repeats=3) for call in calls]
    tmb_seconds = statistics.median(peer["seconds"] for peer in tmb_runner.fit([case] * 3))
    note = f"the slowest of {len(stocks)} stocks: {max(seconds):.3g} s"
    row("Warm assess, 130 years and 48 ages", statistics.median(seconds), tmb_seconds, note)


def sensitivity(case: simulated.Case) -> None:
    """Here the peer is our own warm fit."""
    model, data = cases.lime_model(case), cases.lime_data(case)
    fit = jf.fit(model, data)
    rows = len(jf.sensitivity(fit, "spr"))
    seconds = measure.median_seconds(lambda: jf.sensitivity(fit, "spr"), repeats=11)
    fits = seconds / measure.median_seconds(lambda: jf.fit(model, data), repeats=11)
    print(f"\nAll {rows} derivatives of SPR: {seconds:.3g} s, the time of {fits:.2g} warm fits")


def batch(case: simulated.Case) -> None:
    stocks = [simulated.simulate(case, seed) for seed in range(BATCH)]
    model, datasets = cases.lime_model(case), [cases.lime_data(stock) for stock in stocks]
    start = time.perf_counter()
    converged = sum(fit.converged for fit in jf.fit_many(model, datasets))
    seconds = time.perf_counter() - start
    cores = os.cpu_count() or 1
    peers = tmb_runner.fit(stocks[:TMB_BATCH], processes=cores)
    tmb_seconds = statistics.mean(peer["seconds"] for peer in peers) / cores
    note = f"{converged} of {BATCH} converged"
    row("Batch, per fit, all cores", seconds / BATCH, tmb_seconds, note)


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    case = simulated.reference("medium_rich")
    tmb_runner.fit([case])  # its one-off C++ compilation is not counted
    print(measure.machine(), end="\n\n")
    print("| | jaxfish (s) | TMB (s) | TMB / jaxfish | |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXFISH_CACHE"] = folder
        whole_processes(folder)
        warm_fit(case)
        batch(case)
        long_assessment(case)
        sensitivity(case)


if __name__ == "__main__":
    main()
