"""The manual's code runs, and gives what it says."""

import re
import runpy
from pathlib import Path

import pytest

import jaxfish as jf

ROOT = Path(__file__).parents[1]


def run_code_of(page):
    names = {}
    for block in re.findall(r"(?s)```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8")):
        exec(block, names)
    return names


@pytest.mark.xdist_group("assess")
@pytest.mark.parametrize("page", ["README.md", "docs/assess.md"])
def test_the_first_example(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    result = run_code_of(page)["result"]
    last = result.table("spr").iloc[-1]
    assert result.warnings == []
    assert last["lower"] < 0.169 < last["upper"]  # the simulated truth


@pytest.mark.xdist_group("study")
def test_simulation():
    bias = run_code_of("docs/simulation.md")["summary"].set_index("misspecified")["mre"]
    assert bias["linf +10%"] < bias["none"] < bias["linf -10%"]


@pytest.mark.xdist_group("recommended")
@pytest.mark.slow
def test_the_assessment(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = run_code_of("docs/assessment.md")
    last = names["widened"].iloc[-1]
    assert names["fit"].warnings == []
    assert (
        abs(last["estimate"] - 0.450) < 2 * last["se_fit"] < 2 * last["se"]
    )  # the simulated truth


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert listed - {"ValueError", "UserWarning"} == set(jf.__all__)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(
            r"\]\(([\w/.-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / (path or page.name)
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8").lower())
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


@pytest.mark.slow
def test_your_own_stock_model(monkeypatch):
    monkeypatch.chdir(ROOT)
    fit = run_code_of("docs/stock-model.md")["fit"]
    assert fit.converged
    assert fit.estimate["msy"] == pytest.approx(fit.estimate["r"] * fit.estimate["K"] / 4)


@pytest.mark.slow
def test_a_fit_as_a_function(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = run_code_of("docs/as-function.md")
    by_m = names["by_m"].estimate["spr"][:, -1]
    assert names["by_m"].converged.all()
    assert (by_m[1:] > by_m[:-1]).all()  # natural deaths explain more of the missing large fish
    assert abs((names["by_fish"] * names["lengths"].counts).sum()) < 0.05


@pytest.mark.slow
def test_the_sampling_budget_goes_to_the_years_that_matter():
    names = runpy.run_path(str(ROOT / "examples" / "sampling_budget.py"))
    assert names["design"].iloc[-5:].min() > names["design"].iloc[:-5].max()
    assert names["errors"][-1] < 0.9 * names["errors"][0]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_advice(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = run_code_of("docs/advice.md")
    index, advice = names["data"].index.to_numpy(), names["advice"]
    assert advice.factors["r"] == pytest.approx(index[-2:].mean() / index[-5:-2].mean())
    assert advice.catch == pytest.approx(0.7 * names["data"].catch.iloc[-1])
    assert names["indicators"]["pmega"].iloc[-1] < 0.3  # the simulated stock is overfished


def test_own_model():
    names = run_code_of("docs/own-model.md")
    assert names["fit"].converged
    assert names["fit"].estimate["total"] == pytest.approx(names["data"]["y"].sum(), rel=0.05)


@pytest.mark.slow
def test_state_space_example_recovers_its_truth():
    names = runpy.run_path(str(ROOT / "examples" / "state_space.py"))
    for name, truth in names["TRUTH"].items():
        assert abs(names["fit"].estimate[name] - truth) < 3 * names["fit"].se[name]
    assert names["residuals"].std() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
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
