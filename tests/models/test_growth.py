"""The growth model, against SciPy and against simulated fish."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxfish as jf
from jaxfish.cli.main import main
from jaxfish.errors import quietly

TRUTH = {"linf": 80, "k": 0.18, "t0": -0.5, "cv_length": 0.1}
NASSAU = (
    Path(__file__).parents[3] / "shared/public/nassau_grouper/CaymansNG_DOE_biological_data.csv"
)
pytestmark = pytest.mark.xdist_group("growth")


def caught(count, seed=0, linf=80):
    noise, ages = np.random.default_rng(seed), np.arange(1, 26)
    age = noise.choice(ages, count, p=np.exp(-0.3 * ages) / np.exp(-0.3 * ages).sum())
    length = linf * -np.expm1(-0.18 * (age + 0.5)) * noise.normal(1, 0.1, count)
    return pd.DataFrame({"year": 2020, "age": age, "length": length})


def grown(fish, lengths=None, **options):
    with quietly():
        lengths = None if lengths is None else lengths[["year", "length"]]
        return jf.fit(jf.Growth(**options), jf.StockData(lengths, ages=fish))


def estimates(fit):
    return np.array([fit.estimate[name] for name in TRUTH])


def scores(fit):
    return (estimates(fit) - list(TRUTH.values())) / [fit.se[name] for name in TRUTH]


def codes(fit):
    return [warning.code for warning in fit.warnings]


def by_scipy(age, length):
    """Return the estimates from the lengths as they were measured, and their covariance."""

    def nll(x):
        mean = x[0] * -np.expm1(-x[1] * (age - x[2]))
        return -stats.norm.logpdf(length, mean, x[3] * mean).sum()

    options = {"xatol": 1e-7, "fatol": 1e-9, "maxiter": 10_000}
    x = optimize.minimize(nll, list(TRUTH.values()), method="Nelder-Mead", options=options).x
    steps = 1e-4 * np.abs(x)
    gradient = functools.partial(optimize.approx_fprime, f=nll, epsilon=steps)
    return x, np.linalg.inv(optimize.approx_fprime(x, gradient, steps))


def test_it_agrees_with_scipy_and_gives_a_life_history_its_errors():
    fish = caught(600)
    fit, (expected, covariance) = grown(fish), by_scipy(fish["age"], fish["length"])
    se = np.sqrt(np.diagonal(covariance))
    assert (fit.converged, fit.warnings) == (True, [])
    assert (abs(estimates(fit) - expected) < 0.25 * se).all()  # the lengths are binned
    assert_allclose([fit.se[name] for name in TRUTH], se, rtol=0.03)

    life = jf.LifeHistory.from_growth(fit, age=27, l50=45)
    assert_allclose([life.linf, life.k, life.t0, life.cv_length], estimates(fit))
    assert (life.m, life.l50) == (pytest.approx(0.2), 45)
    assert life.cv["linf"] == pytest.approx(se[0] / expected[0], rel=0.03)
    assert life.correlation["linf"]["k"] == pytest.approx(
        covariance[0, 1] / se[0] / se[1], abs=0.01
    )


def test_decimal_ages_are_not_rounded_down():
    fish = caught(600)
    later = grown(fish.assign(age=fish["age"] + 0.75))
    assert_allclose(
        estimates(later), estimates(grown(fish)) + np.array([0, 0, 0.75, 0]), 1e-4, 1e-4
    )
    assert_allclose(estimates(later), estimates(grown(fish, time=0.75)), atol=1e-4)
    assert later.warnings == []


def test_fish_that_were_chosen_by_length_are_noticed_and_allowed_for():
    fish = caught(5000)
    aged = fish.groupby(fish["length"] // 5).head(25)
    assert scores(grown(aged, by_length=False))[0] > 2.5
    with_lengths, alone = grown(aged, fish), grown(aged)
    assert codes(with_lengths) == ["chosen_by_length"]
    assert {"chosen_by_length", "no_random_lengths"} <= set(codes(alone))
    assert max(abs(scores(with_lengths))) < 2
    assert max(abs(scores(alone))) < 2
    assert with_lengths.se["linf"] < 4


def test_a_choice_with_no_quota_shows_against_the_lengths():
    fish = caught(5000)
    fit = grown(fish.sample(400, weights=fish["length"] ** 2, random_state=0), fish)
    assert codes(fit) == ["chosen_by_length"]
    assert max(abs(scores(fit))) < 2
    assert grown(fish.head(400), fish).warnings == []


def test_each_sex_has_its_curve_and_a_saved_fit_gives_the_same_life_history(tmp_path):
    females, males = caught(400, 1).assign(sex="F"), caught(400, 2, linf=64).assign(sex="M")
    fit = grown(pd.concat([males, females]))
    assert fit.table("linf")["sex"].tolist() == ["female", "male"]
    assert_allclose(
        fit.estimate["linf"], [grown(x).estimate["linf"] for x in (females, males)], 1e-4
    )
    fit.save(tmp_path / "growth.jaxfish")
    life = jf.LifeHistory.from_growth(jf.load(tmp_path / "growth.jaxfish"), m=0.2, l50=45)
    assert [life.linf, life.male["linf"]] == fit.estimate["linf"].tolist()
    assert life.cv["linf"] == pytest.approx(fit.se["log_linf"][0], rel=1e-3)


def test_doubtful_fish_draw_warnings():
    fish = caught(600)
    assert "linf_extrapolated" in codes(grown(fish[fish["age"] < 6]))
    assert codes(grown(pd.concat([fish, fish.head(1).assign(age=20, length=8.1)]))) == [
        "stray_fish"
    ]
    pooled = grown(fish.assign(age=[f"{x}" if x < 14 else "14+" for x in fish["age"]]))
    assert codes(pooled) == ["open_ages_left_out"]
    assert_allclose(estimates(pooled), estimates(grown(fish[fish["age"] < 14])), rtol=1e-5)


def test_bad_input_is_refused():
    fish = caught(100)
    for data, options, said in [
        (fish.drop(columns="length"), {}, "both an age and a length"),
        (fish[fish["age"] < 3], {}, "at least 3 ages"),
        (fish, {"by_sex": True}, "column 'sex'"),
        (fish, {"time": 6}, "share of the year"),
    ]:
        with pytest.raises(jf.InputError, match=said):
            grown(data, **options)
    with pytest.raises(jf.InputError, match="not a fit of growth"):
        jf.LifeHistory.from_growth(fish)


def test_a_toml_file_fits_growth_or_takes_its_life_history_from_it(tmp_path, capsys):
    fish = caught(600)
    fish.to_csv(tmp_path / "fish.csv", index=False)
    data = '[data]\nages = "fish.csv"\n'
    (tmp_path / "growth.toml").write_text(f'model = "growth"\n{data}')
    assert main(["fit", str(tmp_path / "growth.toml"), "--out", str(tmp_path / "out")]) == 0
    linf = float(jf.load(tmp_path / "out").estimate["linf"])
    assert linf == pytest.approx(grown(fish).estimate["linf"])
    life = "[life_history]\ngrowth = {}\nmax_age = 27\n"
    (tmp_path / "stock.toml").write_text(f'{life}{data}lengths = "fish.csv"\n')
    assert main(["check", str(tmp_path / "stock.toml"), "--out", str(tmp_path / "checked")]) == 0
    assert f"linf = {linf:.3g} (" in capsys.readouterr().out


@pytest.mark.public
@pytest.mark.skipif(not NASSAU.exists(), reason="needs other people's data")
def test_nassau_grouper():
    """Stock et al. (2021) give an asymptotic length of 80.2, from a model with more in it."""
    fit, fish = grown(NASSAU), pd.read_csv(NASSAU).dropna(subset=["Age", "Length_cm"])
    assert_allclose(estimates(fit), by_scipy(fish["Age"], fish["Length_cm"])[0], rtol=0.015)
    assert abs(fit.estimate["linf"] - 80.23) < fit.se["linf"]
