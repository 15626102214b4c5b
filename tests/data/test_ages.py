"""`read_ages`, on small tables whose right values are plain."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxfish as jf
from jaxfish.cli.check import check_stock

COUNTS = [[3, 1, 0], [0, 2, 4]]  # in 2019 and 2020, at ages 1 to 3
FISH = "".join(
    f"{year},{age}\n" * COUNTS[year - 2019][age - 1] for year in (2019, 2020) for age in (1, 2, 3)
)
LONG = "2019,1,3\n2019,2,1\n2020,2,2\n2020,3,4\n"
WIDE = "2019,3,1,0\n2020,,2,4\n"
KEY = "2019,31,3,1,0\n2020,31,0,2,1\n2020,33,0,0,3\n"
AT_LENGTH = [[[3, 1, 0], [0, 0, 0]], [[0, 2, 1], [0, 0, 3]]]  # in bins at 31 and 33
LONG_KEY = "2019,31,1,3\n2019,31,2,1\n2020,31,2,2\n2020,31,3,1\n2020,33,3,3\n"
SS = "Year,Month,Fleet,Sex,Ageing_error,Lbin_low,Lbin_hi,Nsamps,1,2,3\n"


@pytest.fixture
def fish():
    """600 simulated fish, measured to the millimetre."""
    rng = np.random.default_rng(1)
    age = 1 + rng.poisson(3, 600)
    length = (80 * (1 - np.exp(-0.2 * age)) * rng.lognormal(0, 0.1, 600)).round(1)
    return pd.DataFrame({"year": np.repeat([2018, 2019, 2020], 200), "age": age, "length": length})


@pytest.mark.parametrize(
    "text",
    [
        "year,age\n" + FISH,
        "Año,Edad (años)\n" + FISH,
        "date,Otolith age\n" + FISH.replace(",", "-03-15,"),
        "year,age,count\n" + LONG,
        "Année,Âge,Effectif\n" + LONG,
        "ano,idade,n\n" + LONG + "Total,,10\n",
        "year,age,females,males\n2019,1,2,1\n2019,2,0,1\n2020,2,2,0\n2020,3,1,3\n",
        "year,age,mean length,n\n2019,1,20.5,3\n2019,2,28,1\n2020,2,29.1,2\n2020,3,35,4\n",
        "year,age,n\n2019,age1,3\n2019,age2,1\n2020,age2,2\n2020,age3,4\n",
        "year,1,2,3\n" + WIDE,
        "year,a1,a2,a3\n" + WIDE,
        "Year,Age 1,Age 2,Age 3+\n" + WIDE,
        "year,X1,X2,X3.\n" + WIDE,
        "Age,1,2,3\n" + WIDE,
        "Year/Age,1,2,+gp\n" + WIDE,
        ",1 yr,2 yrs,3 yrs\n" + WIDE,
        "Numbers at age\n,Age\nyear,3,2,1,Total\n2020,4,2,0,6\n2019,0,1,3,4\nTotal,4,3,3,10\n",
        "age,2019,2020\n1,3,0\n2,1,2\n3,0,4\n",
        "Age/Year,2019,2020\n<2,3,0\n2,1,2\n>2,0,4\nTotal,4,6\n",
        "Year,2019,2020\n1,3,0\n2,1,2\n3+,0,4\n",
        ",2019,2020\nage1,3,0\nage2,1,2\nage3,0,4\n",
    ],
)
def test_tables_by_age(text, attempt):
    ages, said = attempt(jf.read_ages, text)
    assert not said
    assert (ages.years.tolist(), ages.ages.tolist()) == ([2019, 2020], [1, 2, 3])
    assert ages.tallies.sum((0, 1)).tolist() == COUNTS
    assert ages.at_length.shape[2:] == (2, 0, 3)


@pytest.mark.parametrize(
    "text",
    [
        "year,length,age,count\n" + LONG_KEY,
        "year,length,1,2,3\n" + KEY,
        "año,talla,edad 1,edad 2,edad 3\n" + KEY + "2020,Total,0,2,4\n",
        "year,length,1,2,3\n" + KEY.replace(",31,", ",30-32,").replace(",33,", ",32-34,"),
        "A key\nyear,length,Age,,\n,,1,2,3\n" + KEY,
        "year,age,31,33\n2019,1,3,0\n2019,2,1,0\n2020,2,2,0\n2020,3,1,3\n",
        "length,age,2019,2020\n31,1,3,0\n31,2,1,2\n31,3,0,1\n33,3,0,3\n",
        SS + "2019,7,1,0,1,30,30,4,3,1,0\n2020,7,1,0,1,30,30,3,0,2,1\n2020,7,1,0,1,32,32,3,0,0,3\n",
        "year,step,area,age,length,number\n2019,1,1,age1,len30,3\n2019,1,1,age2,len30,1\n"
        "2020,1,1,age2,len30,1\n2020,2,1,age2,len30,1\n2020,1,1,age3,len30,1\n"
        "2020,1,1,age3,len32,3\nTotal,,,,,10\n",
    ],
)
def test_ages_at_length(text, attempt):
    ages, said = attempt(jf.read_ages, text)
    assert not said
    assert (ages.midpoints.tolist(), ages.bin_width) == ([31, 33], 2)
    assert ages.at_length[0, 0].tolist() == AT_LENGTH
    assert not ages.tallies.any()
    plain, said = attempt(jf.read_ages, text, columns={"length": False})
    assert not said
    assert plain.tallies[0, 0].tolist() == COUNTS
    assert not plain.midpoints.size


def test_each_fish_is_in_one_array_and_in_the_bin_of_its_length(fish, attempt):
    fish = fish.astype({"age": object})
    fish.loc[:49, "length"] = [np.nan, -9, 0, np.nan, np.nan] * 10
    fish.loc[40:99, "age"] = ["NA", "", -9] * 20
    ages, said = attempt(jf.read_ages, fish.to_csv(index=False), bin_width=2)
    assert not said
    assert (ages.tallies.sum(), ages.at_length.sum()) == (40, 500)
    assert "60 rows: 42, 43, 44, …, 101 (no age)" in str(jf.StockData(ages=ages))
    both = fish[100:]
    right = pd.crosstab(both["length"] // 2 * 2 + 1, both["age"])
    right = right.reindex(index=ages.midpoints, columns=ages.ages, fill_value=0)
    np.testing.assert_array_equal(ages.at_length.sum((0, 1, 2)), right)


@pytest.mark.parametrize("options", [{}, {"bin_width": 5}, {"bins": "upper", "bin_width": 2}])
@pytest.mark.parametrize("decimals", [0, 1])
def test_lengths_are_binned_as_read_lengths_bins_them(fish, options, decimals, attempt):
    fish = fish.round(decimals)
    lengths = attempt(jf.read_lengths, fish, **options).value
    ages = attempt(jf.read_ages, fish, **options).value
    np.testing.assert_array_equal(ages.at_length.sum((0, 1, 4)), lengths.counts)
    few = attempt(jf.read_ages, fish.assign(age=fish["age"][:3]), **options).value
    np.testing.assert_array_equal(few.midpoints, lengths.midpoints)


def test_frames_that_pandas_makes(fish):
    fish["length"] = fish["length"] // 2 * 2 + 1
    right = jf.read_ages(fish)
    for frame in (
        pd.crosstab([fish["year"], fish["length"]], fish["age"]),
        pd.crosstab([fish["year"], fish["age"]], fish["length"]),
        fish.value_counts().reset_index(),
    ):
        np.testing.assert_array_equal(jf.read_ages(frame).at_length, right.at_length)
    for frame in (pd.crosstab(fish["year"], fish["age"]), pd.crosstab(fish["age"], fish["year"])):
        np.testing.assert_array_equal(jf.StockData(ages=frame).ages.tallies[0, 0], right.counts)


@pytest.mark.parametrize(
    ("labels", "classes", "open_ends"),
    [
        ("<2,2,3+", [1, 2, 3], (True, True)),
        ("<=2,3,>3", [2, 3, 4], (True, True)),
        ("0-2,3,4 and older", [2, 3, 4], (True, True)),
        ("age8,age9,age10plus", [8, 9, 10], (False, True)),
        ("0+,1+,2+", [0, 1, 2], (False, False)),
        ("<1,1,2", [0, 1, 2], (False, False)),
    ],
)
def test_open_classes(labels, classes, open_ends, attempt):
    ages, said = attempt(jf.read_ages, f"year,{labels}\n{WIDE}")
    assert not said
    assert (ages.ages.tolist(), (ages.holds_younger, ages.holds_older)) == (classes, open_ends)
    assert ages.counts.tolist() == COUNTS


def test_fleets_sexes_and_sample_sizes(attempt):
    text = (
        "year,gear,sex,length,age,n\n2020,net,F,31,1,0.25\n2020,net,M,NA,2,0.75\n"
        "2020,line,F,33,2,1\n"
    )
    assert "numbers aged" in attempt(jf.read_ages, text).said
    ages, said = attempt(jf.read_ages, text, sample_size={"net": 40, "line": {2020: 7}})
    assert not said
    assert (ages.fleets, ages.sexes) == (("net", "line"), ("female", "male"))
    assert ages.at_length.sum((2, 3, 4)).tolist() == [[10, 0], [7, 0]]
    assert ages.tallies.sum((2, 3)).tolist() == [[0, 30], [0, 0]]
    males = attempt(jf.read_ages, text, select={"sex": "male"}, sample_size=9).value
    assert males.counts.tolist() == [[0, 9]]


def test_fractions_are_rounded_down_and_codes_left_out(attempt):
    ages, said = attempt(jf.read_ages, "year;age\n2020;1,5\n2020;2\n2020;2,9\n2020;99\n2020;999\n")
    assert ages.counts.tolist() == [[1, 2]]
    assert "rounded down" in said
    assert "99 is taken as a code" in said


def test_the_ss_dl_tools_ages_of_both_kinds(attempt):
    rows = (
        "2019,7,1,1,1,-1,-1,4,3,1,0\n2020,7,1,2,1,30,30,3,0,2,1\n2020,7,1,2,1,32,32,3,0,0,3\n"
        "2020,7,-1,2,1,-1,-1,6,0,2,4\n"
    )
    ages, said = attempt(jf.read_ages, SS + rows)
    assert not said
    assert ages.sexes == ("female", "male")
    assert ages.tallies.sum((0, 1)).tolist() == [[3, 1, 0], [0, 0, 0]]
    assert ages.at_length[0, 1, 1].tolist() == AT_LENGTH[1]
    assert "count twice" in attempt(jf.read_ages, SS + rows.replace(",7,-1,", ",7,1,")).said
    assert "neither one" in attempt(jf.read_ages, SS + rows.replace("32,32", "32,40")).said


def test_the_aged_fish_of_datras(attempt):
    text = (
        "RecordType,Quarter,Gear,Year,SpecCode,LngtCode,LngtClas,Sex,PlusGr,Age,NoAtALK\n"
        "CA,1,GOV,2020,1,1,30,F,-9,1,2\nCA,1,GOV,2020,1,.,315,M,-9,2,1\n"
        "CA,1,GOV,2020,1,1,31,U,+,3,4\nCA,1,GOV,2020,1,1,31,F,-9,-9,5\n"
    )
    ages, said = attempt(jf.read_ages, text)
    assert not said
    assert (ages.midpoints.tolist(), ages.holds_older) == ([30.5, 31.5], True)
    assert ages.at_length.sum((0, 1, 2)).tolist() == [[2, 0, 0], [0, 1, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,age\n2020,2017\n2020,2016\n", "year class, subtract"),
        ("year,year class\n2020,2017\n2020,2016\n", "less the year class"),
        ("year,Age (months)\n2020,14\n2020,26\n", "is in months"),
        ("year,age,unit\n2020,14,months\n2020,26,months\n", "is in months"),
        ("cohort,age,n\n2015,1,3\n2016,2,4\n", "the year of capture"),
        ("year,age\n2020,730\n2020,400\n", "the limit is 499"),
        ("year,age\n2020,2\n2020,two\n", "row 3: the age 'two'"),
        ("year,age\n2020,NA\n2020,-9\n", "no row has an age"),
        ("year,age\n2020,2\n2020,3+\n2020,5\n", "overlaps"),
        ("year,age\n2020,2\n2020,3+\n2020,3\n", "overlaps"),
        ("year,age,n\n2020,1-2,5\n2020,3-4,4\n", "'1-2'"),
        ("year,length\n2020,31\n2020,33\n", "no column holds ages"),
        ("year,mean age\n2019,3.1\n2020,3.3\n", "no column holds ages"),
        ("year,10.5,11.5,12.5\n" + WIDE, "use read_lengths"),
        ("year,len10,len11,len12\n" + WIDE, "the headings are lengths"),
        ("year,Age/Length,1,2,3\n" + KEY, "the ages or the lengths"),
        ("age,31,33\n1,3,0\n2,1,4\n", "give layout"),
        ("2019,1\n2019,2\n", "no header"),
        ("year,length,Age1,Age2\n" + "2020,31,3,3\n2020,35,4,5\n" * 3, "readings of each fish"),
    ],
)
def test_refusals(text, message, attempt):
    ages, said = attempt(jf.read_ages, text)
    assert ages is None
    assert message in said


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(age=t["age"] * 12), "not months"),
        (lambda t: t.assign(age=t["age"] * 12 - t.index % 12), "not months, days"),
        (lambda t: t.assign(age=t["age"].mask(t.index == 7, 55)), "55 stands alone"),
        (lambda t: t.assign(age=t["age"].mask(t.index % 5 == 0, 0)), "If 0 stands for no age"),
        (lambda t: t.assign(length=t["length"] * (1 + 9 * (t["year"] == 2019))), "cm to mm"),
        (lambda t: t.assign(year=t["year"].mask(t.index == 0, 2002)), "2002 stands alone"),
        (lambda t: t.assign(quality=t.index % 3), "nothing is read from 'quality'"),
        (
            lambda t: t.groupby(["year", "age"])["length"].agg(length="mean", n="size").round(),
            "If those are mean lengths",
        ),
        (
            lambda t: 100 * pd.crosstab([t["year"], t["length"].round()], t["age"], normalize=0),
            "like percentages",
        ),
        (lambda t: t.round().value_counts().rename("Anzahl"), "'Anzahl' could hold numbers"),
        (lambda t: t[["year", "age"]].value_counts().rename("Stk"), "'Stk' could hold numbers"),
    ],
)
def test_slips_are_never_silent(fish, change, message, attempt):
    assert message in attempt(jf.read_ages, pd.DataFrame(change(fish))).said


def test_blanks_and_repeats_in_a_key_are_doubted(attempt):
    pivot = "year,length,age,n\n2020,31,1,3\n2020,,2,1\n2020,33,2,2\n2020,,3,4\n"
    assert "repeat the cell above" in attempt(jf.read_ages, pivot).said
    assert "an earlier row" in attempt(jf.read_ages, "year,length,1,2,3\n" + KEY + KEY).said


def test_too_many_classes_are_refused_before_they_are_made(attempt):
    rows = np.arange(199)
    table = {"year": 1820 + rows, "age": 2 * rows, "length": 0.5 + 14 * rows}
    said = attempt(jf.read_ages, pd.DataFrame(table), bin_width=1).said
    assert "the limit on their product is 50,000,000" in said


def test_options_settle_what_a_table_leaves_open(attempt):
    key = "age,31,33\n1,3,0\n2,1,4\n"
    ages, said = attempt(jf.read_ages, key, layout="age by length", first_year=2020)
    assert not said
    assert ages.at_length[0, 0].tolist() == [[[3, 1], [0, 4]]]
    named = attempt(jf.read_ages, FISH, columns={"year": 1, "age": 2}).value
    assert named.counts.tolist() == COUNTS
    german = pd.read_csv(io.StringIO("Jahr,Alter,Anzahl\n" + LONG))
    columns = {"year": "Jahr", "age": "Alter", "count": "Anzahl"}
    assert jf.read_ages(german, columns=columns).counts.tolist() == COUNTS


def test_check_shows_the_ages_of_a_toml_file(tmp_path, capsys):
    (tmp_path / "net.csv").write_text("year,length,1,2,3\n" + KEY)
    (tmp_path / "spring.csv").write_text("year,1,2,3\n" + WIDE)
    (tmp_path / "stock.toml").write_text(
        '[data]\nages.net = { file = "net.csv", sample_size = 60 }\nages.spring = "spring.csv"\n'
        "ages_sample_size = 12\nsurveys = { spring = 0.3 }\n"
    )
    check_stock(tmp_path / "stock.toml", None, tmp_path)
    shown = capsys.readouterr().out
    assert "72 fish a year, aged 1 to 3; 120 have lengths" in shown
    assert "'spring' is a survey, made at 0.3" in shown
    assert shown.split()[-8:] == ["2019", "54", "18", ".", "2020", ".", "24", "48"]
