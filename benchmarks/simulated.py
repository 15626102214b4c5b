"""Simulated stocks, in the form of the reference cases, so that TMB can fit them too.

This is plain NumPy and shares no code with jaxfish, which makes it a check on the model.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

Case = dict[str, Any]
REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "lime"


def reference(name: str) -> Case:
    return json.loads((REFERENCE / f"{name}.json").read_text())


def simulate(
    like: Case,
    seed: int,
    *,
    f: np.ndarray | None = None,
    fish: int = 200,
    theta: float | None = 10.0,
    error: float = 0.2,
    catch_in_numbers: bool = False,
) -> Case:
    """New data for the life history, years and bins of `like`, and its starting selectivity.

    Without `f`, fishing mortality wanders from one random level to another.
    """
    rng = np.random.default_rng(seed)
    life, years, bins = like["life_history"], len(like["years"]), np.array(like["bin_midpoints"])
    m, steepness, (s50, s95) = life["m"], life["steepness"], like["start"].values()
    if f is None:
        trend = np.linspace(*rng.uniform(0.15, 1.3, 2), years)
        f = m * trend * rng.lognormal(0, 0.15, years)
    length = life["linf"] * -np.expm1(-life["k"] * (np.arange(life["max_age"] + 1) - life["t0"]))
    weight = life["weight_a"] * length ** life["weight_b"]
    edges = np.r_[-np.inf, (bins[1:] + bins[:-1]) / 2, np.inf]
    key = np.diff(ndtr((edges / length[:, None] - 1) / life["cv_length"]))
    selectivity = key @ expit(np.log(19) * (bins - s50) / (s95 - s50))
    fecundity = weight * (key @ expit(bins - life["l50"]))

    def per_recruit(z: np.ndarray) -> np.ndarray:
        alive = np.exp(-np.r_[0, z[:-1].cumsum()])
        return np.r_[alive[:-1], alive[-1] / -np.expm1(-z[-1])]

    r0, sigma_r = 1000.0, 0.6
    unfished = per_recruit(np.full(length.size, m)) @ fecundity
    shocks = rng.lognormal(-(sigma_r**2) / 2, sigma_r, years + 1)
    numbers = r0 * shocks[0] * per_recruit(m + f[0] * selectivity)
    series: dict[str, list[Any]] = {"counts": [], "catch": [], "index": [], "true_spr": []}
    for year in range(years):
        z = m + f[year] * selectivity
        shares = (numbers * selectivity) @ key / (numbers @ selectivity)
        sampled = shares if theta is None else rng.dirichlet(theta * fish * shares + 1e-12)
        caught = numbers * -np.expm1(-z) * (z - m) / z
        landed = caught.sum() if catch_in_numbers else caught @ weight
        series["counts"].append(rng.multinomial(fish, sampled).tolist())
        series["catch"].append(landed * rng.lognormal(0, error))
        series["index"].append(1e-5 * numbers @ weight * rng.lognormal(0, error))
        series["true_spr"].append(per_recruit(z) @ fecundity / unfished)
        depletion = numbers @ fecundity / (r0 * unfished)
        recruits = (
            4 * steepness * r0 * depletion / (1 - steepness + depletion * (5 * steepness - 1))
        )
        alive = numbers * np.exp(-z)
        numbers = np.r_[recruits * shocks[year + 1], alive[:-2], alive[-2:].sum()]
    kept = {key: value for key, value in like.items() if key not in ("expected", "lime_r_package")}
    return kept | series | {"name": f"simulated_{seed}"}


def varied(seed: int) -> Case:
    """One of a grid of life histories, kinds of data and years of lengths."""
    life = ("medium_rich", "long_rich", "short_rich", "medium_rich_steepness")[seed % 4]
    uses = ((), ("catch",), ("index",), ("catch", "index"), ())[seed % 5]
    sampled_years = (20, 10, 1)[seed % 3]
    case = simulate(reference(life), seed, theta=(10.0, None)[seed // 60 % 2])
    counts = np.array(case["counts"])
    counts[:-sampled_years] = 0
    return case | {"counts": counts.tolist()} | dict.fromkeys({"catch", "index"} - set(uses))
