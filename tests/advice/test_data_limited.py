"""The ICES rules and the length indicators, against sums done by hand and ICES's own example."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf

PLAICE = Path(__file__).parents[3] / "shared" / "public" / "plaice"
LIFE = jf.LifeHistory(linf=60, k=0.1, m=0.15, l50=30, l95=31)
YEARS = range(2015, 2021)
COUNTS = pd.DataFrame(
    [[10, 60, 100, 30, 0]] * 5 + [[10, 60, 100, 20, 10]], YEARS, [15, 25, 35, 45, 55]
)
INDEX = pd.Series([1.0, 4, 5, 6, 5, 7], YEARS)
LENGTHS = jf.read_lengths(COUNTS, bins="midpoint")
DATA = jf.StockData(LENGTHS, catch=pd.Series([100.0, 120, 100, 120, 100, 140], YEARS), index=INDEX)
MEAN, REFERENCE = (60 * 25 + 100 * 35 + 20 * 45 + 10 * 55) / 190, 0.75 * 25 + 0.25 * 60


def test_the_rfb_rule_by_hand():
    advice = jf.advice.rfb(LIFE, DATA, previous=100)
    assert advice.factors == pytest.approx({"r": 1.2, "f": MEAN / REFERENCE, "b": 1, "m": 0.95})
    assert advice.catch == pytest.approx(114 * MEAN / REFERENCE)
    assert advice.warnings == []
    assert (
        jf.advice.rfb(dataclasses.replace(LIFE, k=0.2, m=0.3), DATA, previous=100).factors["m"]
        == 0.9
    )


def test_the_stability_clause_holds_only_above_the_trigger():
    assert jf.advice.rfb(LIFE, DATA, previous=100, reference_length=20).catch == pytest.approx(120)
    assert jf.advice.rb(None, DATA, previous=100).catch == pytest.approx(70)
    assert jf.advice.rb(None, DATA, previous=100, trigger=14).catch == pytest.approx(30)


def test_the_chr_rule_takes_the_years_of_large_fish():
    with pytest.warns(UserWarning, match="k of 0.1, ICES advises the rfb rule"):
        advice = jf.advice.chr(LIFE, DATA, previous=80, reference_length=33.5)
    assert advice.factors["harvest_rate"] == 20
    assert advice.catch == 70
    with pytest.raises(jf.InputError, match="mean length is above the reference"):
        jf.advice.chr(LIFE, DATA, previous=80, reference_length=50)


def test_a_gap_in_the_index_keeps_the_calendar_years():
    with pytest.warns(UserWarning, match="only 4 of its last five"):
        advice = jf.advice.rb(None, jf.StockData(index=INDEX.drop(2019)), previous=100)
    assert advice.factors["r"] == pytest.approx(7 / 5)


def test_stale_data_and_other_units_draw_warnings():
    with pytest.warns(UserWarning, match="last year of the lengths is 2018"):
        jf.advice.rfb(LIFE, DATA._with(lengths=LENGTHS._placed(np.arange(2015, 2019))), previous=99)
    with pytest.warns(UserWarning, match="in one unit"):
        jf.advice.rfb(LIFE, DATA, previous=100_000)
    with pytest.warns(UserWarning, match="reference_length=30"):
        jf.advice.rfb(dataclasses.replace(LIFE, m=0.3), DATA, previous=100)


@pytest.mark.parametrize(
    ("rule", "parts", "options", "message"),
    [
        ("rfb", {"lengths": None}, {}, "needs lengths.*use the rb rule"),
        ("chr", {"catch": None}, {}, "needs catch"),
        ("rb", {"index": None}, {}, "needs index"),
        ("rb", {"index": INDEX[-2:]}, {}, "three years before"),
        ("rb", {"index": pd.DataFrame({"a": INDEX, "b": INDEX})}, {}, "one of a, b"),
        ("rfb", {}, {"lc": 250}, "same unit"),
    ],
)
def test_what_is_lacking_is_named(rule, parts, options, message):
    with pytest.raises(jf.InputError, match=message):
        getattr(jf.advice, rule)(LIFE, DATA._with(**parts), previous=100, **options)


def test_the_indicators_by_hand():
    table = jf.length_indicators(LIFE, DATA)
    expected = {"year": 2020, "lc": 25, "lmean": MEAN, "lfm": REFERENCE, "lopt": 40, "lmax5": 55}
    expected |= {"pmega": (0.6 * 20 + 10) / 200, "mature": 130 / 200}
    assert table.iloc[-1][list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)
    texts = jf.advice.traffic_lights(table).axes[0].texts
    assert [text.get_weight() for text in texts[5::6]] == ["bold"] * 2 + ["normal"] + [
        "bold"
    ] * 2 + ["normal"]


@pytest.mark.skipif(not PLAICE.exists(), reason="needs the public data")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_plaice_of_the_cat3advice_tutorial():
    life = jf.LifeHistory(linf=585, k=0.1, m=0.15, l50=250, l95=300)
    data = jf.StockData(*(PLAICE / f"{name}.csv" for name in ("lengths", "catch", "index")))
    assert list(jf.length_indicators(life, data)["lc"]) == [240, 260, 260, 270, 260, 260, 260, 270]
    rfb = jf.advice.rfb(life, data, previous=1742, reference_length=344.25)
    assert_allclose(list(rfb.factors.values()), [0.738718, 0.927225, 1, 0.95], atol=1e-6)
    rb = jf.advice.rb(life, data, previous=1742)
    chr_ = jf.advice.chr(life, data, previous=1742, reference_length=330)
    assert [round(each.uncapped) for each in (rfb, rb, chr_)] == [1134, 643, 1138]
    assert_allclose([each.catch for each in (rfb, rb, chr_)], 1219.4)
