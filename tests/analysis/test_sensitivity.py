"""Derivatives through the optimum, against closed forms and against refits."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, poisson
from numpy.testing import assert_allclose

import jaxfish as jf
from tests import cases

RICH = cases.load("lime", "medium_rich")


def counts(p, data):
    effects = norm.logpdf(p["u"], p["mean"], jnp.exp(p["log_sigma"]))
    seen = data["weight"] * poisson.logpmf(
        data["y"], data["effort"] * jnp.exp(p["u"]) + data["stray"]
    )
    return {"effects": -effects, "y": -seen}


def model():
    return jf.Model(
        counts,
        {"mean": 0.0, "log_sigma": 0.0, "u": np.zeros(40)},
        ["u"],
        lambda p, data: {
            "total": data["effort"] * jnp.exp(p["u"]).sum(),
            "none": jnp.log(-(p["mean"] ** 2)),
        },
        priors={"mean": jf.priors.Normal(0.5, 1.5)},
    )


RNG = np.random.default_rng(0)
DATA = {
    "y": RNG.poisson(RNG.lognormal(1.5, 0.7, 40)),
    "effort": 2.0,
    "stray": 0.3,
    "weight": np.ones(40),
}


@pytest.fixture(scope="module")
def own():
    return jf.fit(model(), DATA, fix={"log_sigma": -0.3})


def test_a_users_inputs_priors_and_held_parameters(own):
    def refit(log_sigma=-0.3, **data):
        return jf.fit(own.model, DATA | data, fix={"log_sigma": log_sigma}).estimate["u"]

    table = jf.sensitivity(own, "u").set_index("input")
    assert list(table) == ["year", "index", "derivative", "elasticity"]
    for name, key, value in (
        ("effort", "effort", 2),
        ("stray", "stray", 0.3),
        ("log_sigma", "log_sigma", -0.3),
    ):
        difference = (refit(**{key: value + 1e-3}) - refit(**{key: value - 1e-3})) / 2e-3
        assert_allclose(table.loc[name, "derivative"], difference, rtol=1e-3, atol=1e-6)
        assert_allclose(
            table.loc[name, "elasticity"], difference * value / own.estimate["u"], 1e-3, 1e-5
        )
    assert {"prior on mean: mean", "prior on mean: sd"} < set(table.index)


def test_influence_is_the_derivative_by_a_weight_and_is_not_spoilt_by_another_nan(own):
    influence = jf.influence(own, "total").query("source == 'y'")
    assert np.isnan(own.estimate["none"])
    assert_allclose(
        influence["derivative"], jf.sensitivity(own, "total", inputs="weight")["derivative"]
    )
    refits = jf.scenarios(own, {"weight[7]": [0.999, 1.001]}, of="total").table["estimate"]
    assert influence["derivative"].iloc[7] == pytest.approx(np.diff(refits)[0] / 0.002, rel=1e-3)
    by_source = jf.influence(own, "total", by="source").set_index("source")["derivative"]
    assert by_source["y"] == pytest.approx(influence["derivative"].sum())


def test_a_linear_model_is_widened_exactly():
    """The estimate is mean(y) − a − 2b, and its prior moves it by a known share."""
    linear = jf.Model(
        lambda p, d: -norm.logpdf(d["y"], p["x"] + d["a"] + 2 * d["b"]).sum(),
        {"x": 0.0},
        priors={"x": jf.priors.Normal(1.0, 1.0)},
    )
    fit = jf.fit(linear, {"y": np.arange(4.0), "a": 1.0, "b": 0.5})
    slopes = jf.sensitivity(fit).set_index("input")["derivative"]
    assert_allclose(slopes[["a", "b", "prior on x: mean"]], [-0.8, -1.6, 0.2])
    row = jf.widen(fit, sd={"a": 0.3, "b": "40%"}).iloc[0]
    assert row["se"] ** 2 == pytest.approx(0.2 + 0.64 * (0.09 + 4 * 0.04))
    assert (row["main_input"], row["upper"]) == (
        "b",
        pytest.approx(row["estimate"] + 1.959964 * row["se"]),
    )
    opposed = pd.DataFrame([[0.04, -0.02], [-0.02, 0.01]], ["a", "b"], ["a", "b"])
    assert jf.widen(fit, covariance=opposed)["se"][0] == pytest.approx(fit.se["x"])
    assert [label.get_text() for label in fit.plot("tornado").axes[0].get_yticklabels()][:2] in (
        ["a", "b"],
        ["b", "a"],
    )
    with pytest.raises(jf.InputError, match="positive semi-definite"):
        jf.widen(fit, covariance=opposed - 0.02 * np.eye(2))


def test_an_input_that_is_not_there_is_named(own):
    with pytest.raises(jf.InputError, match="Did you mean 'effort'"):
        jf.sensitivity(own, "total", inputs="efort")
    with pytest.raises(jf.InputError, match="Did you mean 'total'"):
        jf.sensitivity(own, "totl")


@pytest.mark.xdist_group("lime")
@pytest.mark.slow
def test_lime_matches_refits_and_has_the_papers_signs():
    fit = jf.fit(cases.lime_model(RICH, l95=39, steepness=0.8), cases.lime_data(RICH))
    table = cases.assert_derivatives_match_refits(fit, "spr")
    assert list(jf.sensitivity(fit, of="spr")) == ["input", "year", "derivative", "elasticity"]
    assert {"steepness", "l95", "sigma_f", "sigma_index"} < set(table.index)
    assert np.sign(table.loc[["linf", "k", "l50", "m"], "derivative"]).tolist() == [-1, -1, -1, 1]


@pytest.mark.xdist_group("lime")
@pytest.mark.parametrize("year", [2015, 2020])
@pytest.mark.slow
def test_lime_influence_predicts_leaving_an_index_value_out(lime_fit, year):
    fit = lime_fit("medium_rich")
    table = jf.influence(fit, "spr[2020]").set_index(["source", "data_year"])
    index = fit.data.index.copy()
    index[year] = np.nan
    without = jf.fit(fit.model, dataclasses.replace(fit.data, index=index))
    change = without.estimate["spr"][-1] - fit.estimate["spr"][-1]
    # As in a regression, a value that draws the fit towards itself hides part of its residual.
    predicted = fit.table("predicted_index").set_index("year").loc[year]
    leverage = (predicted["se"] / predicted["estimate"] / fit.model.sigma_index) ** 2
    slope = table.loc[("index", year), "derivative"]
    assert change == pytest.approx(-slope / (1 - leverage), rel=0.1)


@pytest.mark.xdist_group("lime")
def test_more_weight_on_an_index_is_a_smaller_error(lime_fit):
    fit = lime_fit("medium_rich")
    table = jf.influence(fit, "spr[2020]").set_index(["source", "data_year"])
    by_sigma = jf.sensitivity(fit, "spr[2020]", inputs="sigma_index")["derivative"][0]
    assert table.loc["index", "derivative"].sum() == pytest.approx(-0.2 / 2 * by_sigma)
    assert len(table) == 60


@pytest.mark.xdist_group("lime")
def test_a_fit_at_a_limit_is_warned_of_and_a_bad_scenario_is_refused(lime_fit):
    with pytest.warns(UserWarning, match=r"log_f\[2001 to 2002\].* at a limit"):
        jf.sensitivity(lime_fit("medium_index_10y"))
    with pytest.raises(jf.InputError, match=r"scenario \(linf = -50%\): l50 \(34\) is not below"):
        jf.scenarios(lime_fit("medium_rich"), {"linf": ["-50%"]})


@pytest.mark.xdist_group("lime")
def test_scenarios_are_what_fit_gives(lime_fit):
    fit = lime_fit("medium_rich")
    found = jf.scenarios(fit, {"m": [0.43, 0.35], "sigma_f": ["0%", "+50%"]}, of=["spr", "msy"])
    alone = jf.fit(cases.lime_model(RICH | {"sigma_f": 0.3}, m=0.35), fit.data)
    expected = [
        alone.estimate["spr"][-1] / fit.estimate["spr"][-1],
        alone.estimate["msy"] / fit.estimate["msy"],
    ]
    assert_allclose(found.table["relative"].iloc[[0, 1, -2, -1]], [1, 1, *expected], rtol=1e-6)
    assert len(found.plot().axes) == 2
    assert "spr[2020]" in repr(found)


@pytest.mark.slow
def test_the_aspm_matches_refits():
    stock = cases.monkfish()
    priors = {name: x for name, x in stock.model.priors.items() if name != "m"}
    fit = jf.fit(dataclasses.replace(stock.model, priors=priors), stock.data)
    table = cases.assert_derivatives_match_refits(fit, "b_over_bmsy")
    assert {"m", "steepness", "k", "survey_q[0]", "selectivity[1]"} < set(table.index)
