"""Peels, residuals and comparisons, against plain refits and hand calculation."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.analysis.residuals import _runs_test
from tests import cases

RICH = cases.load("lime", "medium_rich")
pytestmark = pytest.mark.xdist_group("lime")


def cut(years):
    return RICH | {name: RICH[name][:years] for name in ("years", "counts", "catch", "index")}


@pytest.mark.slow
def test_masked_peels_equal_fits_to_shorter_data_and_compile_nothing(lime_fit, compilations):
    fit = lime_fit("medium_rich")
    with compilations() as events:
        found = jf.retrospective(fit, peels=3)
    assert events == []
    errors = []
    for k, peel in enumerate(found.peels, 1):
        short = jf.fit(fit.model, cases.lime_data(cut(20 - k)))
        pd.testing.assert_frame_equal(peel.table("spr"), short.table("spr"), rtol=1e-4)
        errors.append(short.estimate["depletion"][-1] / fit.estimate["depletion"][-1 - k] - 1)
    assert found.mohns_rho["depletion"] == pytest.approx(np.mean(errors), abs=1e-5)
    assert found.table("spr").groupby("peel")["year"].max().tolist() == [2020, 2019, 2018, 2017]
    assert len(found.plot().axes[0].lines) == 4


def test_a_peel_that_fails_is_left_out_and_reported():
    counts = np.array(RICH["counts"]) * (np.arange(20) >= 18)[:, None]
    fit = jf.fit(cases.lime_model(RICH), cases.lime_data(RICH | {"counts": counts}))
    with pytest.warns(UserWarning, match="Peel 2 is left out.*no fish"):
        found = jf.retrospective(fit, peels=2)
    assert found.failed == [2]
    expected = found.peels[0].estimate["f"][-1] / fit.estimate["f"][-2] - 1
    assert found.mohns_rho["f"] == pytest.approx(expected)
    with pytest.raises(jf.InputError, match="cannot lose 20 years"):
        jf.retrospective(fit, peels=20)


def test_a_users_model_is_peeled_by_its_own_function():
    def nll(p, data):
        return (data["used"] * (data["y"] - p["level"]) ** 2).sum()

    model = jf.Model(nll, {"level": 0.0}, derived=lambda p, _: {"path": p["level"] * jnp.ones(4)})
    fit = jf.fit(model, {"y": np.array([1.0, 2, 3, 6]), "used": np.ones(4)})
    found = jf.retrospective(fit, 2, peel=lambda d, k: d | {"used": 1.0 * (np.arange(4) < 4 - k)})
    assert found.mohns_rho["path"] == pytest.approx((2 / 3 + 1.5 / 3) / 2 - 1)
    with pytest.raises(jf.InputError, match=r"peel\(data, k\)"):
        jf.retrospective(fit)


def test_a_hindcast_predicts_from_earlier_years_and_that_years_catch(lime_fit):
    fit = lime_fit("medium_rich")
    found = jf.hindcast(fit, peels=3)
    rows = found.table.query("source == 'Index'")
    blind = cut(19) | {
        "counts": [*RICH["counts"][:18], [0] * 84],
        "index": [*RICH["index"][:18], np.nan],
    }
    expected = jf.fit(fit.model, cases.lime_data(blind)).estimate["predicted_index"][-1]
    assert rows["predicted"].iloc[1] == pytest.approx(expected, rel=1e-4)
    index = np.log(RICH["index"])
    mase = abs(np.log(rows["predicted"]) - index[-3:]).mean() / abs(np.diff(index)[-3:]).mean()
    assert found.mase["Index"] == pytest.approx(mase)
    assert list(found.mase) == ["Mean length of the sample", "Index"]


def test_the_runs_test_counts_every_order():
    orders = [np.array(x) for x in itertools.product([False, True], repeat=9) if sum(x) == 4]
    runs = np.array([1 + np.count_nonzero(np.diff(x)) for x in orders])
    for order, count in zip(orders, runs, strict=True):
        assert _runs_test(order)["p_value"] == pytest.approx((runs <= count).mean())


def test_residuals_pass_for_the_right_model_and_show_a_drifting_index(lime_fit):
    fit = lime_fit("medium_rich")
    found = jf.residuals(fit)
    assert found.runs["p_value"].min() > 0.05
    assert found.compositions.query("predicted > 0.005")["residual"].std() == pytest.approx(1, 0.1)
    assert found.runs.loc["Index", "rmse"] < fit.model.sigma_index

    # Recruitment follows the step, so it shows in the residuals' size and not in their signs.
    drifting = dataclasses.replace(fit.data, index=fit.data.index * np.exp(np.arange(20) // 10 * 2))
    followed = jf.residuals(jf.fit(fit.model, drifting)).runs.loc["Index"]
    assert followed["rmse"] > 2 * fit.model.sigma_index
    assert followed["p_value"] > 0.05
    steady = jf.fit(fit.model, drifting, fix={"log_sigma_r": np.log(0.05)})
    assert jf.residuals(steady).runs.loc["Index", "p_value"] < 0.01


def test_aic_ranks_only_what_it_can(lime_fit):
    fit = lime_fit("medium_rich")
    other = jf.fit(cases.lime_model(RICH, linf=70), fit.data)
    found = jf.compare({"base": fit, "$\\large": other})
    assert_allclose(
        found.table["delta_aic"], np.array([fit.aic, other.aic]) - min(fit.aic, other.aic)
    )
    assert_allclose(found.table["spr[2020]"], [fit.estimate["spr"][-1], other.estimate["spr"][-1]])
    found.plot().draw_without_rendering()
    with pytest.warns(UserWarning, match="AIC cannot rank"):
        assert jf.compare([fit, lime_fit("medium_catch_10y")]).table["delta_aic"].isna().all()
