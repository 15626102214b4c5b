"""The manual's code runs, and gives what it says."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run_code_of(page):
    names = {}
    for block in re.findall(r"(?s)```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8")):
        exec(block, names)
    return names


@pytest.mark.xdist_group("lime")
def test_readme(monkeypatch):
    monkeypatch.chdir(ROOT)
    last = run_code_of("README.md")["spr"].iloc[-1]
    assert last["lower"] < 0.450 < last["upper"]  # the simulated truth


@pytest.mark.xdist_group("study")
def test_simulation():
    bias = run_code_of("docs/simulation.md")["summary"].set_index("misspecified")["mre"]
    assert bias["linf +10%"] < bias["none"] < bias["linf -10%"]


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
def test_spatial_example_recovers_its_truth():
    index = runpy.run_path(str(ROOT / "examples" / "spatial_index.py"))["index"]
    assert (abs(index["bias_corrected"] - index["truth"]) < 3 * index["se"]).all()
    assert (index["bias_corrected"] > index["estimate"]).all()
