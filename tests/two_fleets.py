"""A stock with two fleets and a survey, in plain NumPy. Its data are their expected values."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import jaxfish as jf
from jaxfish.errors import quietly

LIFE = jf.LifeHistory(
    linf=80, k=0.16, t0=-0.5, m=0.2, l50=45, l95=54, weight_a=1e-5, steepness=0.75, max_age=23
)
YEARS, AGES, BINS = np.arange(1981, 2021), np.arange(24), np.arange(1.0, 104, 2)
S50 = {"trawl": 30.0, "line": 50.0, "autumn": 18.0}
SPREAD, FISH = 8.0, 400


def selectivity(gear, dome_sd=np.inf):
    beyond = np.maximum(BINS - S50[gear] - SPREAD, 0)
    return expit(np.log(19) * (BINS - S50[gear]) / SPREAD) * np.exp(-((beyond / dome_sd) ** 2) / 2)


def simulate(f_trawl=0.08, f_line=0.15, trawl_dome=np.inf):
    """Return the tables by name, and the last year's truth."""
    length, middle = (80 * -np.expm1(-0.16 * (AGES + when + 0.5)) for when in (0, 0.5))
    edges = np.r_[-np.inf, BINS[:-1] + 1, np.inf]
    key, start_key = (np.diff(ndtr((edges / x[:, None] - 1) / 0.1)) for x in (middle, length))
    eggs = length**3 * (start_key @ expit(np.log(19) * (BINS - 45) / 9))
    gears = {name: selectivity(name, trawl_dome if name == "trawl" else np.inf) for name in S50}

    def per_recruit(z):
        alive = np.exp(z - z.cumsum())
        return np.r_[alive[:-1], alive[-1] / -np.expm1(-z[-1])]

    numbers = unfished = 1000 * per_recruit(np.full(len(AGES), 0.2))
    rows = {name: [] for name in ("lengths", "ages", "ages at length", "catch", "index")}
    for year, growth in zip(YEARS, np.minimum(np.arange(1, 41) / 20, 1), strict=True):
        f = {"trawl": f_trawl * growth**2, "line": f_line * growth}
        z = 0.2 + sum(rate * key @ gears[name] for name, rate in f.items())
        depletion = numbers @ eggs / (unfished @ eggs)
        for name, curve in gears.items():
            fish = (numbers * np.exp(-z / 2))[:, None] * key * curve
            if name in f:
                met = (numbers * -np.expm1(-z) / z) @ key * curve
                rows["catch"].append((year, name, f[name] * met @ (1e-5 * BINS**3)))
            else:
                rows["index"].append((year, name, fish.sum(0) @ BINS**3 / 1e6))
            if year > 2010:
                fish = FISH * fish / fish.sum()
                rows["lengths"] += [(year, name, *x) for x in zip(BINS, fish.sum(0), strict=True)]
            if year > 2015 and name == "line":
                rows["ages"] += [(year, name, *x) for x in zip(AGES, fish.sum(1), strict=True)]
                # Ten fish of each length are aged, however common that length is.
                chosen = 10 * fish / fish.sum(0) * (fish.sum(0) > 1)
                rows["ages at length"] += [
                    (year, name, BINS[j], AGES[a], chosen[a, j])
                    for a, j in np.argwhere(chosen > 1e-3)
                ]
        alive = numbers * np.exp(-z)
        numbers = np.r_[3000 * depletion / (0.25 + 2.75 * depletion), alive[:-2], alive[-2:].sum()]

    columns = {
        "lengths": ["length", "count"],
        "ages": ["age", "count"],
        "ages at length": ["length", "age", "count"],
        "catch": ["catch"],
        "index": ["index"],
    }
    tables = {n: pd.DataFrame(x, columns=["year", "fleet", *columns[n]]) for n, x in rows.items()}
    truth = {"spr": 1000 * per_recruit(z) @ eggs / (unfished @ eggs), "depletion": depletion}
    return tables, truth


def data(tables, ages=None, names=None):
    """`ages` is the name of the table of ages to use, and `names` renames gears."""
    tables = {name: table.replace({"fleet": names or {}}) for name, table in tables.items()}

    def series(kind):
        return {name: x.set_index("year")[kind] for name, x in tables[kind].groupby("fleet")}

    binned = {"bins": "midpoint"} if ages == "ages at length" else {}
    with quietly():
        return jf.StockData(
            jf.read_lengths(tables["lengths"], bins="midpoint"),
            series("catch"),
            series("index"),
            ages=ages and jf.read_ages(tables[ages], **binned),
            surveys=["autumn"],
        )
