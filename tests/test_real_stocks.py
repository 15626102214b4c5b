"""Real stocks, where their files are present. They are not distributed."""

from pathlib import Path

import pytest

import jaxfish as jf
from benchmarks import public_stocks

PUBLIC = Path(__file__).parents[2] / "shared" / "public"
pytestmark = [pytest.mark.public, pytest.mark.skipif(not PUBLIC.exists(), reason="no real data")]


@pytest.mark.parametrize("model", [jf.LIME, jf.LBSPR])
@pytest.mark.parametrize("file", public_stocks.STOCKS)
def test_each_converges_from_its_file_as_it_is(file, model):
    fit = jf.fit(model(public_stocks.STOCKS[file]), jf.StockData(PUBLIC / file))
    assert fit.converged
    assert fit.estimate["spr"][-1] < 0.999 or "F is 0 there" in " ".join(fit.warnings)


def test_nassau_grouper_had_a_pulse_of_recruits_in_2011():
    recruits = (
        public_stocks.nassau_with_index(PUBLIC).table("recruitment").set_index("year")["estimate"]
    )
    assert recruits.idxmax() == 2011
    assert 4 < recruits[2011] / recruits.mean() < 8


def test_rose_snapper_gillnets_take_larger_fish_than_longlines():
    fit = public_stocks.snapper_by_gear(PUBLIC)
    assert (fit.converged, fit.warnings) == (True, [])
    longline, gillnet = fit.table("s50").itertuples()
    assert longline.upper < gillnet.lower


def test_assess_answers_or_says_that_it_cannot():
    for name, result in public_stocks.assessments(PUBLIC):
        _, estimate, lower, upper = result.table("spr").iloc[-1]
        assert result.converged, name
        assert 0.01 < lower < estimate < upper < 0.995, name
        undecided = 0.25 <= result.probability("spr", below=0.4) <= 0.75
        assert result.verdict.startswith("These data cannot say") == undecided, name
