"""The scripts in examples/ recover their simulated truths."""

import runpy
import subprocess

import pytest

from docs.pages import ROOT


@pytest.mark.long
def test_the_sampling_budget_goes_to_the_years_that_matter():
    names = runpy.run_path(str(ROOT / "examples" / "sampling_budget.py"))
    assert names["design"].iloc[-5:].min() > names["design"].iloc[:-5].max()
    assert names["errors"][-1] < 0.9 * names["errors"][0]


@pytest.mark.slow
def test_state_space_example_recovers_its_truth():
    names = runpy.run_path(str(ROOT / "examples" / "state_space.py"))
    for name, truth in names["TRUTH"].items():
        assert abs(names["fit"].estimate[name] - truth) < 3 * names["fit"].se[name]
    assert names["residuals"].std() == pytest.approx(1, abs=0.1)


@pytest.mark.long
def test_the_survey_index_recovers_its_truth():
    names = runpy.run_path(str(ROOT / "examples" / "survey_index.py"), run_name="__main__")
    fit, index = names["fit"], names["index"]
    assert (abs(index["bias_corrected"] - index["truth"]) < 3 * index["se"]).all()
    assert (index["bias_corrected"] > index["estimate"]).all()
    assert (fit.hessian_layout, fit.warnings) == ("sparse", [])


@pytest.mark.slow
def test_catch_at_age_recovers_its_truth():
    names = runpy.run_path(str(ROOT / "examples" / "catch_at_age.py"), run_name="__main__")
    fit, table = names["fit"], names["table"]
    assert table["truth"].between(table["lower"], table["upper"]).mean() > 0.85
    assert (fit.hessian_layout, fit.warnings) == ("sparse", [])


@pytest.mark.long
def test_several_stocks_recover_their_truth():
    names = runpy.run_path(str(ROOT / "examples" / "several_stocks.py"))
    fit = names["fit"]
    assert fit.warnings == []
    for name in ("m", "spr"):
        assert (abs(fit.estimate[name] - names["truth"][name]) < 3 * fit.se[name]).all()
    assert names["residuals"]["residual"].std() == pytest.approx(1, abs=0.2)
    assert names["test"].boundary == 1
    assert names["test"].p_value < 0.01


def test_the_slurm_recipe_is_valid_shell():
    subprocess.run(["bash", "-n", ROOT / "examples" / "studies" / "slurm.sh"], check=True)
