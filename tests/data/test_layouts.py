"""A table written in a random layout, and saved in a random way, reads back the same."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfish as jf
from jaxfish.data import files

PUBLIC = Path(__file__).parents[3] / "shared" / "public"
WORDS = [
    ("Year", "Length (cm)", "N", "Fleet", "Sex"),
    ("AÑO", "Talla", "Frecuencia", "Flota", "Sexo"),
    ("année", "Taille", "Effectif", "Engin", "Sexe"),
    ("Ano", "Comprimento total", "Número", "Frota", "sexo"),
]


def random_rows(rng, years, edges, width, counts):
    """The table as rows of cells, and the options that it needs."""
    year, length, count, fleet, sex = WORDS[rng.integers(4)]
    styles = {
        "midpoint": lambda x: x + width / 2,
        "lower": lambda x: x,
        "upper": lambda x: x + width,
        None: lambda x: f"{x:g}-{x + width:g}",
    }
    bins = list(styles)[rng.integers(4)]
    layout = rng.choice(
        ["years down", "bins down", "classes", "fish", "dates", "columns", "fleets"]
    )
    if layout in ("fish", "dates", "columns"):
        bins = bins or "lower"
    labels, options = [styles[bins](x) for x in edges], {"bins": bins}
    t, b = rng.permutation(len(years)), rng.permutation(len(edges))
    fish = rng.permutation(np.repeat(np.argwhere(counts >= 0), counts.ravel(), axis=0))
    if layout == "years down":
        rows = [[year, *(labels[j] for j in b), "Total"]]
        rows += [[years[i], *(counts[i, j] or "" for j in b), counts[i].sum()] for i in t]
        return [*rows, ["TOTAL", *counts.sum(0)[b], counts.sum()]], options
    if layout == "bins down":
        headings = [f"X{y}" if bins == "upper" else y for y in years[t]]
        return [[length, *headings], *([labels[j], *counts[t, j]] for j in b)], options
    if layout == "classes":
        body = [[labels[j], years[i], counts[i, j]] for i in t for j in b if counts[i, j]]
        return [["", length, year, count], *([n + 1, *x] for n, x in enumerate(body))], options
    if layout == "fleets":
        parts = {"trawl": counts // 3, "Line": counts - counts // 3}
        body = [[name, years[i], *part[i]] for name, part in parts.items() for i in t]
        return [[fleet, year, *labels], *body], options
    options["bin_width"] = width
    if layout == "columns":
        table = pd.DataFrame({years[i]: pd.Series(np.repeat(labels, counts[i])) for i in t})
        body = np.where(table.isna(), "NA", table.to_numpy(object))
        return [list(table), *body.tolist()], options
    when = [f"3/11/{y}" for y in years] if layout == "dates" else years
    body = [[when[i], rng.choice(["F", "m", ""]), labels[j]] for i, j in fish]
    return [["Date" if layout == "dates" else year, sex, length], *body], options


def save(rng, rows, folder):
    rows = [["Snapper, north coast"], []] * rng.integers(2) + rows + [[]] * rng.integers(3)
    rows = [row + [""] * (max(map(len, rows[:9])) - len(row)) for row in rows]
    if rng.random() < 0.15:
        pd.DataFrame(rows).to_excel(folder / "table.xlsx", header=False, index=False)
        return folder / "table.xlsx"
    delimiter, text = rng.choice([",", ";", "\t"]), io.StringIO()
    if delimiter == ";":
        rows = [[str(cell).replace(".", ",") for cell in row] for row in rows]
    csv.writer(text, delimiter=delimiter).writerows(rows)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    (folder / "table.csv").write_bytes(text.getvalue().encode(encoding))
    return folder / "table.csv"


@pytest.mark.parametrize("seed", range(10))
def test_random_layouts_read_back(seed, tmp_path):
    rng = np.random.default_rng(seed)
    for _ in range(15):
        years = np.sort(rng.choice(np.arange(1990, 2026), rng.integers(1, 7), replace=False))
        width = rng.choice([1.0, 2.0, 5.0])
        edges = width * (rng.integers(8, 14) + np.arange(rng.integers(6, 15)))
        counts = rng.poisson(2.5, (len(years), len(edges)))
        counts[:, [0, 1, -1]] += 1
        rows, options = random_rows(rng, years, edges, width, counts)
        lengths = jf.read_lengths(save(rng, rows, tmp_path), **options)
        assert_array_equal(lengths.years, years)
        assert_allclose(lengths.midpoints, edges + width / 2)
        assert_array_equal(lengths.counts, counts)
        assert lengths.notes == ()


@pytest.fixture
def read(tmp_path):
    def reading(content, **options):
        (tmp_path / "lengths.csv").write_text(content, encoding="utf-8")
        return jf.read_lengths(tmp_path / "lengths.csv", **options)

    return reading


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("year,10-12,12-14,14-16\n2001,1,2,3\n", {}),
        ("year,10-11.99,12-13.99,14-15.99\n2001,1,2,3\n", {}),
        ("year,10-11,12-13,14-15\n2001,1,2,3\n", {"bins": "lower"}),
        ('year,"(10,12]","(12,14]","(14,16]"\n2001,1,2,3\n', {}),
        ("year,X10.12,X12.14,X14.16\n2001,1,2,3\n", {}),
        ("year,L11,L13,L15\n2001,1,2,3\n", {}),
        ("size,Y2001\n11 cm,1\n13 cm,2\n15 cm,3\n", {}),
        ("11,1\n13,2\n15,3\n", {"first_year": 2001}),
        ("10-12,1\n12-14,2\n14-16,3\n", {"first_year": 2001}),
        ("length,n\n11,1\n13,2\n15,3\n", {"first_year": 2001}),
        ("2001\n11\n13\n13\n15\n15\n15\n", {"bin_width": 2}),
        ("Jahr,Ort,Laenge,Zahl\n2001,a,11,1\n2001,a,13,2\n2001,a,15,3\n2001,b,15,9\n", "named"),
        ("2001,11,1\n2001,13,2\n2001,15,3\n", {"columns": {"year": 1, "length": 2, "count": 3}}),
        ("year,length,F,M\n2001,11,1,9\n2001,13,2,9\n2001,15,3,9\n", {"select": {"sex": "F"}}),
        ("sex,year,11,13,15\nF,2001,1,1,1\nM,2001,0,1,2\nAll,2001,1,2,3\nTotal,,1,2,3\n", {}),
        ("year,11,13,15\n2001,1,2,3\nSubtotal,1,2,3\n2002,,,\n", {}),
    ],
)
def test_other_ways_to_write_one_sample(content, options, read):
    if options == "named":
        columns = {"year": "jahr", "length": "Laenge", "count": "Zahl"}
        options = {"columns": columns, "select": {"Ort": "A"}}
    lengths = read(content, **options)
    assert (lengths.years[0], lengths.notes) == (2001, ())
    assert_array_equal(lengths.midpoints, [11, 13, 15])
    assert_array_equal(lengths.counts[0], [1, 2, 3])


@pytest.mark.parametrize(
    "header", ["<12,12-14,14-16,16+", "<12,13,15,>16", "≤11,13,15,17+", "<12,12 to 14,14 to 16,≥16"]
)
def test_open_classes_are_marked(header, read):
    lengths = read(f"year,{header}\n2001,1,2,3,4\n")
    assert_array_equal(lengths.midpoints, [11, 13, 15, 17])
    assert lengths.ends == (11, 17)


def test_fleets_sexes_and_months_stay_apart(read):
    rows = "2001,Mar,1,h,10.5\n2001,12,2,M,11.5\n2002,enero,1,Hembra,11.5\n2002,1,1,,10.5\n"
    lengths = read(f"year,month,gear,sex,length\n{rows}", bin_width=1, sample_size={"1": 6, "2": 1})
    assert (lengths.fleets, lengths.sexes) == (("1", "2"), ("female", "male", "unsexed"))
    found = {tuple(index): lengths.tallies[*index] for index in np.argwhere(lengths.tallies)}
    assert found == {
        (0, 0, 2, 0, 0): 6,
        (1, 1, 11, 0, 1): 1,
        (0, 0, 0, 1, 1): 3,
        (0, 2, 0, 1, 0): 3,
    }
    assert "fleets: 1, 2; sexes: female, male, unsexed; 12 seasons; read as one fish" in repr(
        lengths
    )


def test_files_by_fleet_and_sex_are_aligned():
    early = pd.DataFrame([[1, 2]], [2001], [10.5, 11.5])
    late = pd.DataFrame([[3, 4]], [2003], [12.5, 13.5])
    lengths = jf.StockData({"trawl": {"F": early, "M": late}, "survey": {"male": early}}).lengths
    assert (lengths.fleets, lengths.sexes) == (("trawl", "survey"), ("female", "male"))
    assert_array_equal(lengths.tallies[0].sum((0, 1)), [[1, 2, 0, 0], [0, 0, 3, 4]])
    assert_array_equal(lengths.tallies[1].sum((1, 2, 3)), [0, 3])
    merged = jf.StockData({"a": early, "b": late.set_axis([13, 15], axis=1)}).lengths
    assert (merged.midpoints.tolist(), merged.notes) == ([11, 13, 15], ())
    assert_array_equal(merged.counts, [[3, 0, 0], [0, 3, 4]])
    with pytest.raises(jf.InputError, match="in one unit"):
        jf.StockData({"a": early, "b": late.set_axis([125, 135], axis=1)})


def test_a_serial_number_is_not_a_count(read):
    rows = "".join(f"{i + 1},2001,{20.5 + i % 4}\n" for i in range(30))
    with pytest.warns(UserWarning, match="nothing is read from 'No.'"):
        assert read(f"No.,year,length\n{rows}").counts.sum() == 30


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,10-14,12-16,14-18\n2001,1,2,3\n", "overlap or leave gaps"),
        ("year,10-12,13,14-16\n2001,1,2,3\n", "mix ranges with single numbers"),
        ("year,11,12+,15,17\n2001,1,2,3,4\n", "overlaps other classes"),
        ("2001,2002\n0,0\n5,7\n3,0\n", "do not look like the lengths of single fish"),
        ("42,5\n38,5\n42,1\n55,5\n", "semicolons if decimals have commas"),
        ("2001,1,2,3\n2002,4,5,6\n", "Add a header row with the bins"),
        ("year,length\n2001,10\n2002,11\n201,12\n", "row 4: the year is '201'.*at most 200"),
        ("year,TL,FL\n2001,10,9\n", "could each hold the length. Say which with columns"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(content, message, read):
    with pytest.raises(jf.InputError, match=message):
        read(content)


@pytest.mark.parametrize(("limit", "message"), [("MAX_BYTES", "MB"), ("MAX_ROWS", "rows")])
def test_files_beyond_a_limit_are_refused(limit, message, read, monkeypatch):
    monkeypatch.setattr(files, limit, 20)
    with pytest.raises(jf.InputError, match=f"beyond the limit of .* {message}"):
        read("year,length\n" + "2001,10\n" * 30)


@pytest.mark.skipif(not PUBLIC.exists(), reason="other people's files are not distributed")
def test_every_public_file_gives_the_fish_that_pandas_counts():
    def numbers(path, **options):
        return pd.read_csv(path, **options).select_dtypes("number")

    # The folder also holds ages, life histories and series, so the files of lengths are named.
    whole_folders = ["nassau_grouper", "nephrops", "pollack", "pouting", "rose_snapper", "seabream"]
    patterns = [f"{folder}/*.csv" for folder in whole_folders]
    patterns += ["layouts/*/L*.csv", "*/lengths.csv", "assessed/*/*lengths.csv"]
    paths = [path for each in patterns for path in PUBLIC.glob(each) if "index" not in path.stem]
    assert len(paths) >= 25
    for path in paths:
        header = None if path.stem.endswith("Yr") else 0
        table = numbers(path, header=header)
        if "nassau" in str(path):
            fish = (table.filter(regex="(?i)^length") > 0).sum().sum()
        elif counted := {"numbers", "number", "count"} & set(table):
            fish = table[counted.pop()].sum()
        elif path.stem.startswith("LRaw"):
            fish = table.count().sum()
        else:
            fish = table.iloc[:, 1 + ("Fleet" in table) :].sum().sum()
        assert jf.read_lengths(path).counts.sum() == pytest.approx(fish), path.name
    assert jf.read_lengths(PUBLIC / "layouts/lime/LF_20yrs.csv").counts.shape == (20, 98)
    assert jf.read_series(PUBLIC / "layouts/lime/Catch_multifleet.csv").shape == (13, 2)
    assert jf.read_series(PUBLIC / "nassau_grouper/NG_LC_index_indep.csv").name == "median"
