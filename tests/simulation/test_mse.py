import copy
import dataclasses
import json
import shutil
import types

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfish as jf
from benchmarks.sampling_speed import SIMULATED, model_and_data
from benchmarks.scipy_schaefer import EXACT, ScipySchaefer
from jaxfish.errors import Message
from jaxfish.procedures import ConstantCatch, History, IndexTrend, Procedure, Schaefer
from tests import cases

pytestmark = pytest.mark.xdist_group("monkfish")


def limited(rule, max_fall=0.15):
    return Procedure(rule, cap=14000, max_rise=0.05, max_fall=max_fall)


@pytest.fixture(scope="module")
def evaluation(monkfish_posterior):
    def make(procedures, **settings):
        usual = {"operating_models": {"base": monkfish_posterior}, "replicates": 50}
        return jf.MSE(procedures=procedures, **usual | {"tac": 13000} | settings)

    return make


@pytest.fixture(scope="module")
def thesis(evaluation, monkfish_posterior):
    base, low = monkfish_posterior, cases.monkfish("low-steepness")
    # A narrow prior in place of a held M, so as to share the base case's compiled code.
    priors = low.model.priors | {"m": jf.priors.Uniform(0.249, 0.251)}
    trials = {
        "base": base,
        "h = 0.5": jf.sample(
            dataclasses.replace(low.model, priors=priors), low.data, draws=150, warmup=200
        ),
        "die-off": jf.Trial(base, die_off={2012: 0.25}),
    }
    procedures = {
        name: limited(Schaefer(n)) for name, n in {"0.1": 0.1, "msy": 0.0, "-0.1": -0.1}.items()
    }
    procedures["cut"] = limited(Schaefer(-0.1), max_fall=0.25)
    return evaluation(procedures, operating_models=trials, replicates=300).run()


@pytest.mark.long
def test_the_thesiss_findings(thesis):
    summary = thesis.summary().set_index(["procedure", "operating_model"])
    catch, risk = summary["average_catch"].unstack(), summary["risk"].unstack()
    for measure in (catch, risk):
        assert (measure.loc[["0.1", "msy", "-0.1"]].diff().dropna() > 0).all(axis=None)
    assert (risk.drop("cut").idxmax(axis=1) == "h = 0.5").all()
    assert (risk.loc["cut"] < risk.loc["-0.1"]).all()
    paths = thesis.trajectories().query("operating_model == 'base' and procedure == 'msy'")
    medians = paths.groupby("year")["catch"].median()
    assert medians[2005] > medians[2010] < medians[2024]


@pytest.mark.long
def test_limits_hold_and_a_die_off_kills_its_share_of_the_same_stocks(thesis):
    paths = thesis.trajectories().query("procedure == 'msy'")
    by_year = paths.pivot(index=["operating_model", "replicate"], columns="year")
    tac = np.column_stack([np.full(900, 13000), by_year["tac"]])
    change = tac[:, 1:] / tac[:, :-1]
    assert_allclose([change.min(), change.max(), tac.max()], [0.85, 1.05, 14000])
    ratio = by_year["depletion"].loc["die-off"] / by_year["depletion"].loc["base"]
    assert_allclose(ratio.loc[:, :2012], np.tile([1] * 7 + [0.75], (300, 1)))


@pytest.mark.slow
def test_the_inner_fits_are_scipys(evaluation):
    peer = ScipySchaefer((0.3, 150_000), **EXACT)
    procedures = {"ours": limited(Schaefer()), "scipy": limited(lambda history: peer(history))}
    paths = evaluation(procedures, years=10).run(workers=1).trajectories()
    ours, theirs = (
        paths[paths["procedure"] == name].set_index(["replicate", "year"]) for name in procedures
    )
    # Once a stock has collapsed, the optimum leaps from year to year, and neither search keeps up.
    standing = ours["depletion"].groupby("replicate").cummin() > 0.01
    assert standing.mean() > 0.95
    assert not ours["failed"][standing].any()
    assert not theirs["failed"].any()
    assert_allclose(ours["tac"][standing], theirs["tac"][standing], rtol=2e-3)


def test_a_procedure_sees_only_what_is_known(evaluation):
    def last_known(history):
        cpue, survey = (
            history.years[~np.isnan(history.indices[n])][-1] for n in ("cpue", "survey")
        )
        caught = history.years[~np.isnan(history.catch)][-1]
        return [100, 10, 1] @ (history.year - np.array([caught, cpue, survey]))

    for lags, code in [({}, 110), ({"cpue_lag": 2, "survey_lag": 1}, 121)]:
        results = evaluation({"spy": last_known}, years=3, **lags).run()
        assert (results.trajectories()["tac"] == code).all()


def test_a_collapse_and_a_failed_rule_are_counted_and_never_nan(evaluation):
    def patchy(history):
        return jnp.where(history.year % 4 == 0, jnp.nan, history.tac - 100)

    procedures = {"greedy": ConstantCatch(60_000), "patchy": patchy, "closed": ConstantCatch(0)}
    with pytest.warns(UserWarning, match="fell below 1% of K|gave no TAC"):
        results = evaluation(procedures).run()
    summary = results.summary().set_index("procedure")
    for table in (summary, results.table(), results.trajectories()):
        assert np.isfinite(table.select_dtypes("number")).all(axis=None)
    assert summary.loc["greedy", ["collapsed", "risk"]].tolist() == [50, 1]
    assert summary.loc["greedy", "average_catch"] < 6000
    assert summary["failed_years"].tolist() == [0, 250, 0]
    assert results.trajectories().query("procedure == 'patchy'")["tac"].min() == 11_500
    assert summary.loc["closed", "aav"] == pytest.approx(1 / 20)


def test_it_resumes_to_the_same_numbers_and_refuses_other_settings(evaluation, tmp_path):
    plan = evaluation({"=f": limited(Schaefer())}, replicates=70)
    dataclasses.replace(plan, replicates=23).run(tmp_path, chunk_size=10)
    assert_frame_equal(plan.run(tmp_path).table(), plan.run().table(), check_exact=True)
    assert pd.read_csv(tmp_path / "summary.csv")["procedure"].tolist() == ["'=f"]
    with pytest.raises(jf.InputError, match=r"procedures\.=f\.rule\.slope"):
        evaluation({"=f": limited(Schaefer(0.2))}).run(tmp_path)


def test_a_loop_repeats_the_doubts_of_its_stock(evaluation, monkfish_posterior, tmp_path):
    doubtful = copy.copy(monkfish_posterior)
    doubtful.warnings = [Message.grave("serious", "Serious."), Message.caution("slight", "Slight.")]
    trials = {"sound": monkfish_posterior, "odd": doubtful}
    expected = "For the operating model 'odd': Serious."
    with pytest.warns(UserWarning, match=expected):
        results = evaluation({"low": ConstantCatch(1000)}, operating_models=trials).run(tmp_path)
    for each in (results, jf.load(tmp_path)):
        assert [(x, x.code, x.level) for x in each.warnings] == [(expected, "serious", "grave")]
    assert "Serious." in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_folder_of_format_1_opens(tmp_path):
    folder = shutil.copytree(cases.REFERENCE / "mse_format_1", tmp_path / "mse")
    assert_frame_equal(jf.load(folder).table(), pd.read_csv(folder / "replicates.csv"))


@pytest.mark.slow
def test_only_its_version_stops_a_folder_of_format_1_from_resuming(tmp_path, monkeypatch):
    folder = shutil.copytree(cases.REFERENCE / "mse_format_1", tmp_path / "mse")
    model, data = model_and_data(json.loads(SIMULATED.read_text()))
    trials = {"simulated": jf.sample(dataclasses.replace(model, prior_scale="natural"), data)}
    rules = {"constant": ConstantCatch(60)}
    longer = jf.MSE(operating_models=trials, procedures=rules, years=4, replicates=5)
    with pytest.raises(jf.InputError, match=r"jaxfish 0\.1\.0 began"):
        longer.run(folder)
    stored = jf.load(folder).table()
    monkeypatch.setattr("jaxfish.storage.folder.__version__", "0.1.0")
    resumed = longer.run(folder).table()
    assert_frame_equal(resumed[:3], stored)
    assert_allclose(resumed["average_catch"], [60] * 5)


def test_the_trend_rule_follows_the_last_values_that_there_are():
    years = np.arange(2000, 2010)
    index = np.exp(0.04 * years.clip(min=2003) - 80) * np.where(
        np.isin(years, [2006, 2009]), np.nan, 1
    )
    history = History(2009, years, np.ones(10), {"a": index, "b": np.ones(10)}, 100.0)
    assert IndexTrend("a", gain=2)(history) == pytest.approx(108)
    assert IndexTrend()(history) == pytest.approx(102)


def test_bad_settings_are_refused(evaluation, monkfish_posterior):
    with pytest.raises(jf.InputError, match=r"0\.15 for 15%"):
        Procedure(Schaefer(), max_fall=15)
    with pytest.raises(jf.InputError, match="from 2005 to 2024"):
        evaluation(
            {"f": Schaefer()},
            operating_models={"a": jf.Trial(monkfish_posterior, die_off={2000: 0.1})},
        )
    with pytest.raises(jf.InputError, match="return one TAC"):
        evaluation({"f": lambda history: history.catch}).run()
    with pytest.raises(jf.InputError, match="Did you mean 'cpue'"):
        evaluation({"f": IndexTrend("cpu")}).run()


@pytest.mark.parametrize("compiled", [True, False])
def test_a_rule_follows_a_setting_that_it_reads_from_outside(compiled, evaluation, tmp_path):
    settings = types.SimpleNamespace(tac=1000.0)

    def rule(history):
        return settings.tac if compiled or history.tac > 0 else 0

    plan = evaluation({"p": rule}, years=3)
    assert plan.run(tmp_path).summary()["average_catch"][0] == pytest.approx(1000)
    settings.tac = 3000.0
    assert plan.run().summary()["average_catch"][0] == pytest.approx(3000)
    with pytest.raises(jf.InputError, match="other settings"):
        plan.run(tmp_path)


def test_a_rule_in_python_may_call_a_built_in_one_on_every_thread(evaluation):
    def in_python(history):
        return float(IndexTrend()(history))

    plan = evaluation({"compiled": IndexTrend(), "python": in_python}, years=3, replicates=130)
    ours, theirs = np.split(plan.run(chunk_size=17).trajectories()["tac"].to_numpy(), 2)
    assert_allclose(ours, theirs)
