import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.biology import growth_types
from tests import cases

CASE = cases.load("lbspr", "medium_lengths_10y")
LIFE = jf.LifeHistory(**CASE["life_history"])
COUNTS = pd.DataFrame(CASE["counts"], index=CASE["years"], columns=CASE["bin_midpoints"])
SNAPPER = Path(__file__).parents[3] / "shared" / "public" / "lbspr" / "rose_snapper.json"
pytestmark = pytest.mark.xdist_group("study")


def fitted(counts, life=LIFE, **options):
    data = jf.StockData(jf.read_lengths(counts, bins="midpoint"))
    return jf.fit(jf.LBSPR(life, smooth=True), data, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted(COUNTS)


@pytest.mark.parametrize("path", [cases.REFERENCE / "lbspr" / "medium_lengths_10y.json", SNAPPER])
def test_it_gives_the_r_packages_estimates(path):
    if not path.exists():
        pytest.skip("these data are not ours to distribute")
    case = json.loads(path.read_text())
    counts = pd.DataFrame(case["counts"], index=case["years"], columns=case["bin_midpoints"])
    fit, expected = fitted(counts, jf.LifeHistory(**case["life_history"])), case["expected"]
    assert fit.converged
    assert_allclose(fit.estimate["spr"], expected["spr"], atol=0.005)
    for name in ("f_over_m", "s50", "s95"):
        assert_allclose(fit.estimate[name], expected[name], atol=0.03)


@pytest.mark.long
def test_standard_errors_are_the_spread_of_a_parametric_bootstrap():
    fit = fitted(COUNTS * 20)
    draws = [jf.fit(jf.LBSPR(LIFE), data).estimate["spr"] for data in fit.simulate(25)]
    scores = (np.array(draws) - fit.estimate["spr"]) / fit.se["spr"]
    assert scores.std() == pytest.approx(1, abs=0.15)


def test_a_year_depends_on_no_other_and_an_empty_one_is_left_out(fit):
    counts = COUNTS.loc[[2013, 2014, 2017]].copy()
    counts.loc[2014] = 0
    table = fitted(counts).table("spr")
    assert table["year"].tolist() == [2013, 2017]
    assert_allclose(table, fit.table("spr").iloc[[2, 6]], rtol=1e-4)


def test_bins_that_stop_short_of_linf_are_padded():
    counts = COUNTS * (COUNTS.columns < 55)
    whole, cut = fitted(counts), fitted(counts.loc[:, 5.5:54.5])
    assert_allclose(cut.estimate["spr"], whole.estimate["spr"], atol=1e-6)


def test_millimetres_give_the_same_spr(fit):
    in_mm = {name: 10 * CASE["life_history"][name] for name in ("linf", "l50", "l95")}
    other = fitted(COUNTS.rename(columns=lambda x: 10 * x), jf.LifeHistory(k=0.21, m=0.43, **in_mm))
    assert_allclose(other.estimate["spr"], fit.estimate["spr"], atol=3e-4)
    assert_allclose(other.estimate["s50"], 10 * fit.estimate["s50"], rtol=1e-5)


def test_smoothing_is_a_kalman_smoother_over_calendar_years():
    fit = fitted(COUNTS.drop([2015, 2016]))
    raw, gaps = fit.estimate["spr"], np.diff(fit.table("spr")["year"])
    means, variances = [raw[0]], [1.0]
    for value, gap in zip(raw[1:], gaps, strict=True):
        gain = (variances[-1] + 0.1 * gap) / (variances[-1] + 0.1 * gap + 1)
        means.append(means[-1] + gain * (value - means[-1]))
        variances.append(gain)
    for i in reversed(range(len(gaps))):
        means[i] += variances[i] / (variances[i] + 0.1 * gaps[i]) * (means[i + 1] - means[i])
    assert_allclose(fit.estimate["spr_smoothed"], means)


def test_an_unfished_year_is_named_and_spoils_no_other(fit):
    counts = COUNTS.copy()
    counts.loc[2016] = 3 * ((COUNTS.columns > 20) & (COUNTS.columns < 62))
    other = fitted(counts)
    assert other.converged
    assert any("log_f_over_m[2016] ran to its lower limit" in note for note in other.warnings)
    assert other.estimate["spr"][5] == pytest.approx(1, abs=1e-4)
    assert_allclose(np.delete(other.se["spr"], 5), np.delete(fit.se["spr"], 5), rtol=1e-3)


def test_held_selectivity_is_kept():
    held = fitted(COUNTS, fix={"log_s50": np.log(20.0)})
    assert held.converged
    assert_allclose(held.estimate["s50"], 20)


def test_growth_types_match_cohorts_followed_through_time():
    edges, life = np.arange(0, 80, 0.25), LIFE.traits()
    fishing = 1.5 * (edges[:-1] >= 25)
    spr = jax.jit(
        lambda: growth_types.spawning_potential_ratio(
            growth_types.growth_types(life, edges, 13, 16), fishing
        )
    )()
    scores, ages = np.linspace(-2, 2, 13)[:, None], np.arange(0.001, 60, 0.002)
    relative = 1 - np.exp(-life.k * ages)
    length = life.linf * (1 + 0.1 * scores) * relative
    mature = 1 / (1 + 19 ** ((life.l50 - life.linf * relative) / life.maturity_spread))
    unfished = np.exp(-(scores**2) / 2 - life.m * ages) * mature * length**3
    fished = unfished * np.exp(-1.5 * life.m * 0.002 * (length >= 25).cumsum(1))
    assert spr == pytest.approx(fished.sum() / unfished.sum(), rel=2e-3)


def test_other_data_are_said_to_be_unused():
    data = jf.StockData(jf.read_lengths(COUNTS, bins="midpoint"), catch=pd.Series({2020: 5.0}))
    with pytest.warns(UserWarning, match="no use for the catch"):
        jf.fit(jf.LBSPR(LIFE), data)
    with pytest.raises(jf.InputError, match="LB-SPR needs length data"):
        jf.fit(jf.LBSPR(LIFE), jf.StockData(catch=data.catch))


@pytest.mark.slow
def test_derivatives_match_refits_and_an_open_class_loses_little():
    stock = jf.OperatingModel("medium", fishing=0.2, years=3, structure="lbspr")
    life = dataclasses.replace(stock.life, l95=39)
    lengths = stock.simulate(1, jf.Sampling(sample_size=20_000))[0].lengths
    fit = jf.fit(jf.LBSPR(life), jf.StockData(lengths))
    assert len(cases.assert_derivatives_match_refits(fit, "spr")) == 6
    assert jf.per_recruit(fit, f=fit.estimate["f"][-1])["spr"][0] == pytest.approx(
        fit.estimate["spr"][-1]
    )

    table = pd.DataFrame(lengths.counts, lengths.years, lengths.midpoints)
    table = table.iloc[:, :45].assign(**{"45+": table.iloc[:, 45:].sum(axis=1)})
    assert_allclose(
        jf.fit(fit.model, jf.StockData(table)).estimate["spr"], fit.estimate["spr"], 0.03
    )


def test_one_step_residuals(fit):
    cases.assert_multinomial_residuals(fit, jf.one_step_residuals(fit, "lengths"))
    with pytest.raises(jf.InputError, match="The choices are: lengths"):
        jf.one_step_residuals(fit, "index")
