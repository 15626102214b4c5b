"""A column that would change the result is not passed over, and each refusal's remedy works."""

import ast
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfish as jf
from jaxfish.cli.check import check_stock
from jaxfish.cli.data_section import read_data


def fish(size=600, seed=0):
    """Return simulated fish, measured to the centimetre, from six hauls in two years."""
    rng = np.random.default_rng(seed)
    haul = np.sort(rng.integers(1, 7, size))
    length = rng.gamma(25, 1.6, size).round()
    return pd.DataFrame({"year": 2020 + haul // 4, "haul": haul, "length": length})


def counted(heading):
    return fish().value_counts(sort=False).sort_index().rename(heading).reset_index()


@pytest.fixture
def remedied(attempt, tmp_path):
    """Return what each remedy of a refusal gives, having checked that Python and TOML agree."""

    def following(table, kind="lengths"):
        reader = jf.read_lengths if kind == "lengths" else jf.read_series
        value, said = attempt(reader, table.to_csv(index=False))
        assert value is None
        assert len(said) < 260
        options = re.findall(r"(\w+)=(\{.*?\})", said)
        found = [
            attempt(reader, tmp_path / "f.csv", **{k: ast.literal_eval(x)}) for k, x in options
        ]

        def from_toml(line):
            settings = tomllib.loads(f'{kind} = "f.csv"\n{line}')
            return attempt(lambda given: read_data(tmp_path / "stock.toml", given)[0], settings)

        lines = re.findall(r"\w+ = \{.*?\}", from_toml("").said)
        for line, outcome in zip(lines, found, strict=True):
            part = getattr(from_toml(line).value, kind)
            assert_array_equal(*(getattr(x, "counts", x) for x in (part, outcome.value)))
        return [outcome.value for outcome in found]

    return following


ARRANGEMENTS = {
    "by haul": lambda table: table,
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "hauls unnamed": lambda table: table.drop(columns="haul"),
    "falling": lambda table: table.drop(columns="haul")[::-1],
    "beside a weight": lambda table: table.assign(kg=table["length"] ** 3 / 1e5),
}


@pytest.mark.parametrize("heading", ["Total fish", "CatchNo", "Catch No", "Jumlah", "尾数"])
@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_counts_under_any_heading_are_not_dropped(heading, arrangement, remedied):
    table = ARRANGEMENTS[arrangement](counted(heading))
    table = pd.concat([table, table[-1:]])  # one class twice
    as_counts, as_fish = remedied(table)
    assert as_counts.counts.sum() == table[heading].sum()
    assert as_fish.counts.sum() == len(table)


def test_nor_in_a_table_of_a_few_classes(remedied):
    table = pd.DataFrame({"year": 2020, "length": [15, 25, 35, 45], "Anzahl": [9, 80, 31, 2]})
    assert remedied(table)[0].counts.tolist() == [[9, 80, 31, 2]]


def test_a_hauls_total_is_not_taken_for_the_number_at_length(remedied):
    table = counted("Anzahl")
    table["Total number"] = table.groupby("haul")["Anzahl"].transform("sum")
    assert remedied(table)[0].counts.sum() == 600


@pytest.mark.parametrize("size", [8, 40, 600])
@pytest.mark.parametrize("order", [[], ["year", "length"], ["haul", "length"]])
def test_single_fish_are_read_whatever_was_recorded_beside_them(size, order, attempt):
    for seed in range(3):
        table, rng = fish(size, seed), np.random.default_rng(seed)
        table["length"] += seed % 2 * rng.integers(10, size=size) / 10
        table["Gewicht"] = (table["length"] ** 3 / 100).round()
        table["age"] = rng.integers(1, 9, size)
        table["tag"] = rng.permutation(size) + 500
        table["depth"] = 17 * table["haul"]
        table["Total"] = 90 + table["haul"]
        table = table.sort_values(order).reset_index(drop=True)
        lengths, said = attempt(jf.read_lengths, table.drop(columns="Total" if size < 600 else []))
        assert lengths is not None, said
        assert lengths.counts.sum() == size


@pytest.mark.parametrize("codes", [("cm", "mm"), ("A", "B"), (1, 2)])
def test_lengths_in_two_units_are_not_pooled(codes, remedied):
    table = fish()
    in_mm = table.pop("haul") % 3 == 0
    table["length"] *= np.where(in_mm, 10, 1)
    table["Einheit"] = np.where(in_mm, codes[1], codes[0])
    (lengths,) = remedied(table)
    assert lengths.counts.sum() == (~in_mm).sum()
    assert lengths.midpoints.max() < 100


def test_nor_is_a_catch(remedied):
    table = pd.DataFrame(
        {"year": [2019, 2020, 2021], "catch": [8, 9, 700], "UoM": ["t", "t", "kg"]}
    )
    assert remedied(table, "catch")[0].tolist() == [8, 9]


def index_of(source, **options):
    return jf.StockData(index=jf.read_series(source, column="cpue", **options))


@pytest.mark.parametrize(
    ("heading", "late", "early"),
    [("Month", 11, 2), ("Monat", "Nov", "Feb"), ("Quarter", "Q4", "Q1")],
)
def test_an_index_from_late_in_the_year_is_doubted(heading, late, early, attempt):
    content = f"year,{heading},cpue\n2019,WHEN,1.2\n2020,WHEN,1.1\n"
    assert "November" in attempt(index_of, content.replace("WHEN", str(late))).said
    assert attempt(index_of, content.replace("WHEN", str(early))).said == ""


def test_so_is_one_late_survey_among_early_ones(attempt):
    rows = "2019,2,a,1\n2020,2,a,1\n2021,2,a,1\n2021,10,b,1\n"
    assert "October" in attempt(index_of, "year,month,fleet,cpue\n" + rows).said


def test_numbers_that_could_be_late_months_are_asked_about(attempt):
    content = "year,Bulan,cpue\n2019,10,1.2\n2020,10,1.1\n"
    assert "columns={'month': 'Bulan'}" in attempt(index_of, content).said
    assert "October" in attempt(index_of, content, columns={"month": "Bulan"}).said
    assert attempt(index_of, content, columns={"month": False}).said == ""


def test_effort_is_not_an_index_in_silence(attempt):
    def given(index):
        return attempt(lambda each: jf.StockData(index=each), index)

    table = pd.DataFrame({"catch": [90.0, 112], "effort": [10.0, 14]}, [2019, 2020])
    assert "Give the catch divided by the effort" in given(table).said
    assert given(table["catch"] / table["effort"]).said == ""
    assert "suggests effort" in given({"trawl": table["effort"], "line": table["catch"] / 9}).said
    assert "suggests effort" in given(table.set_axis(["Trawl days", "Line days"], axis=1)).said
    assert "suggests effort" in given("year,fleet,Fishing days\n2019,a,5\n2019,b,6\n").said


@pytest.mark.parametrize(("sex", "doubted"), [(2, True), ("jantan", True), (0, False)])
def test_a_two_sex_model_doubts_lengths_with_one_code_for_the_sex(sex, doubted, tmp_path, capsys):
    fish().drop(columns="haul").assign(sex=sex).to_csv(tmp_path / "lengths.csv", index=False)
    (tmp_path / "stock.toml").write_text(
        'model = "lime"\n[life_history]\nlinf = 80\nk = 0.15\nm = 0.2\nl50 = 45\n'
        'male = { linf = 55 }\n[data]\nlengths = "lengths.csv"\nbins = "lower"\n'
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxfish.cli.check._draw", lambda *_: None)
        check_stock(tmp_path / "stock.toml", None, tmp_path)
    assert (f"all have the sex '{sex}'" in capsys.readouterr().out) == doubted


@pytest.mark.parametrize("finer", [41.3, 41.5, 40.9])
@pytest.mark.parametrize("ones", [{}, {"count": 1}])
def test_a_finer_length_does_not_move_the_fish_that_were_rounded(finer, ones, attempt):
    table = fish().drop(columns="haul").assign(**ones)
    table.loc[0, "length"] = finer
    lengths, said = attempt(jf.read_lengths, table, bins="midpoint")
    mean = np.average(lengths.midpoints, weights=lengths.counts.sum(0))
    assert_allclose(mean, table["length"].mean(), atol=0.002)
    assert said == ""
    assert "bins=" in attempt(jf.read_lengths, table).said


def test_nor_does_a_change_to_finer_measurements(attempt):
    table = fish().drop(columns="haul")
    table.loc[300:, "length"] += np.random.default_rng(1).integers(-4, 5, 300) / 10
    lengths, _ = attempt(jf.read_lengths, table, bins="midpoint")
    assert_array_equal(lengths.counts, jf.read_lengths(table.round(), bins="midpoint").counts)


def test_exact_lengths_with_a_column_of_counts_are_binned_like_single_fish():
    length = np.random.default_rng(0).normal(40, 7, 200)
    count = 1 + (np.arange(200) % 9 == 0)
    table = pd.DataFrame({"year": 2020, "length": length, "count": count})
    lengths = jf.read_lengths(table, bin_width=2)
    edges = np.append(lengths.midpoints - 1, lengths.midpoints[-1] + 1)
    assert_array_equal(lengths.counts[0], np.histogram(length, edges, weights=count)[0])


@pytest.mark.parametrize(
    "content",
    [
        "year,landings,catch,,\n2019,1,5,,77\n2020,2,6,,78\n",
        "year,landings,catch\n2019,1,5,,7,8,9\n2020,2,6,,7,8,9\n,,,,14,16,18\n",
        "year,landings,catch,\n2019,1,5,check this\n2020,2,6,\n",
        "year;landings;catch;\n2019;1;5;77\n2020;2;6;78\n",
    ],
)
def test_scratch_work_beside_a_series_is_left_out(content, attempt):
    catch, said = attempt(jf.read_series, content, column="catch")
    assert (catch.to_dict(), said) == ({2019: 5, 2020: 6}, "")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("year;10,5;11,5;\n2019;1;5;7\n", "no heading"),
        ("year,10.5,#REF!,12.5\n2019,1,5,7\n", "column 3 is headed '#REF!'"),
        ("year,10.5,n/a,12.5\n2019,1,5,7\n", "column 3 is headed 'n/a'"),
        ("year,length,count\n2019,10.5,\n2019,11.5,\n", "'count' is empty"),
    ],
)
def test_counts_that_have_lost_their_heading_or_their_values_are_refused(content, cause, attempt):
    lengths, said = attempt(jf.read_lengths, content)
    assert lengths is None
    assert cause in said
