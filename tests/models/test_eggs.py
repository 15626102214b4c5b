"""Eggs per recruit against the paper's figures, and fish simulated with other code."""

import dataclasses
import math
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfish as jf
from examples.dusky_kob import experiments as kob
from jaxfish.biology.growth_classes import class_key
from jaxfish.cli.main import main
from jaxfish.inference.model.problem import Request
from tests import cases

KEY, LOGIT_95 = jax.random.key(0), math.log(19)
LEERFISH = jf.LifeHistory(
    linf=1065.37,
    k=0.31,
    t0=-1.16,
    m=0.28,
    l50=626.13,
    l95=626.13 + 102.13 * LOGIT_95,
    weight_b=3.36,
    max_age=13,
)
pytestmark = pytest.mark.xdist_group("eggs")


@pytest.fixture(scope="module")
def sampled():
    return jf.fit(kob.APPROACHES["iv"], kob.new_fishery(KEY, fish=100)[0])


@pytest.mark.parametrize(
    ("life", "f", "s50", "width", "at_13", "at_11"),
    [
        (kob.KOB, 0.70, 807.9, 114.5, 0.082, 0.109),
        (kob.KOB, 0.64, 791.9, 110.7, 0.088, 0.117),
        (LEERFISH, 0.10, 648.0, 80.5, 0.698, 0.719),
        (LEERFISH, 0.15, 684.3, 85.9, 0.620, 0.644),
    ],
)
def test_fnepr_at_the_papers_parameters(life, f, s50, width, at_13, at_11):
    data = jf.StockData(pd.DataFrame([[5, 9, 3]], [2013], [625, 675, 725]))
    start = {
        "log_f": np.log(f),
        "log_s50": np.log(s50),
        "log_s95_minus_s50": np.log(width * LOGIT_95),
    }
    for max_age, expected in ((13, at_13), (11, at_11)):
        model = jf.EggsPerRecruit(dataclasses.replace(life, max_age=max_age))
        fnepr = cases.at_start(Request(model, data, start=start).build_problem())["fnepr"][0]
        assert fnepr == pytest.approx(expected, abs=0.001)


@pytest.mark.parametrize(("cv", "error"), [(0.1, 1e-4), (0.3, 1e-3)])
def test_the_classes_add_up_to_a_gamma_distribution(cv, error):
    life, edges = dataclasses.replace(kob.KOB, cv_length=cv).traits(), np.linspace(0, 4000, 81)
    below = class_key(life, np.array([200.0]), edges, 61).mean(0)[0].cumsum()
    assert_allclose(below, stats.gamma.cdf(edges[1:], cv**-2, scale=life.linf * cv**2), atol=error)


@pytest.mark.slow
def test_a_new_fishery_is_recovered_only_if_its_age_is_known():
    data = kob.new_fishery(KEY)[0]
    fit = jf.fit(kob.APPROACHES["iv"], data)
    assert_allclose(fit.estimate["f"], 0.5, rtol=0.005)
    assert_allclose(
        [fit.estimate["s50"], fit.estimate["selectivity_width"]], [792, 111], rtol=0.002
    )
    assert_allclose(fit.estimate["fnepr"], kob.FNEPR, rtol=0.005)
    assert fit.identifiability().n_identifiable == 11
    steady = jf.fit(kob.APPROACHES["i"], data)
    assert steady.estimate["f"][0] < 0.05
    assert steady.estimate["f"][-1] == pytest.approx(0.5, rel=0.01)
    assert steady.estimate["relative_fnepr"][-1] < 0.2


def test_a_collapsing_stock_biases_f_down():
    fit = jf.fit(kob.APPROACHES["iv"], kob.new_fishery(KEY, first=2045, limited=True)[0])
    assert (fit.estimate["f"] < 0.4).all()
    assert (fit.estimate["fnepr"] > 1.2 * kob.FNEPR).all()


def test_the_objective_is_the_divergence_within_the_window(sampled):
    table = sampled.table("predicted_lengths").query("observed > 0")
    assert table["length"].between(*kob.WINDOW).all()
    counts = sampled.data.lengths.counts[:, 5:26]
    fish = table["observed"] * table["year"].map(
        dict(zip(range(2005, 2014), counts.sum(1), strict=True))
    )
    divergence = fish @ np.log(table["observed"] / table["estimate"])
    assert sampled.aic == pytest.approx(2 * divergence + 2 * 11)


@pytest.mark.long
def test_the_bootstrap_spreads_as_the_standard_errors_say(sampled):
    fits = jf.bootstrap(sampled, replicates=60)
    assert_allclose(fits[3].data.lengths.counts.sum(1), 100)
    assert fits.table("s50")["estimate"].std() == pytest.approx(sampled.se["s50"], rel=0.25)


def test_a_divergence_surface_is_steeper_than_the_profile(sampled):
    values = [sampled.estimate["log_f"][-1] + 0.3], [sampled.estimate["log_s50"] + 0.03]
    fixed, refitted = (
        jf.profile_surface(sampled, "log_f", "log_s50", values=values, refit=refit)["delta"][0]
        for refit in (False, True)
    )
    assert fixed > refitted + 1 > 1


def test_derivatives_match_refits(sampled):
    assert len(cases.assert_derivatives_match_refits(sampled, "fnepr")) == 8


@pytest.mark.slow
def test_the_example_runs_from_its_file(tmp_path, sampled):
    stock = Path(kob.__file__).with_name("stock.toml")
    stock = shutil.copytree(stock.parent, tmp_path / "kob") / stock.name
    stock.write_text(stock.read_text().replace("bootstrap = 200", "bootstrap = 8"))
    assert main(["fit", str(stock), "--out", str(tmp_path)]) == 0
    assert_allclose(
        pd.read_csv(tmp_path / "fnepr.csv")["estimate"], sampled.estimate["fnepr"], 1e-3
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Not done" not in page
    assert ">Divergence surface</h2>" in page
    assert pd.read_csv(tmp_path / "bootstrap.csv").shape == (29, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fishing_since": 2007}, "fish were caught in 2005"),
        ({"window": [25, 130]}, "holds no fish"),
        ({"window": [900, 200]}, "least and greatest"),
        ({"window": {1999: [200, 900]}}, "year of window"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(jf.EggsPerRecruit(kob.KOB, **options), kob.new_fishery(KEY)[0])


def test_one_step_residuals(sampled):
    cases.assert_multinomial_residuals(sampled, jf.one_step_residuals(sampled, "lengths"))
