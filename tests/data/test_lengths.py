import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfish as jf
from tests import cases

YEARS, MIDPOINTS, COUNTS = [2001, 2002], [10.5, 11.5, 12.5], [[1, 0, 3], [2, 1250, 0]]
WIDE = "year,10.5,11.5,12.5\n2001,1,0,3\n2002,2,1250,0\n"
FRAME = pd.DataFrame(COUNTS, YEARS, MIDPOINTS)


@pytest.fixture
def read(tmp_path):
    def reading(content, **options):
        path = tmp_path / "lengths.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jf.read_lengths(path, **options)

    return reading


def assert_clean(lengths):
    assert_array_equal(lengths.years, YEARS)
    assert_array_equal(lengths.midpoints, MIDPOINTS)
    assert_array_equal(lengths.counts, COUNTS)
    assert lengths.notes == ()


SAVED = {
    "year by bin": WIDE,
    "bin by year": "MeanLength,2001,2002\n10.5,1,2\n11.5,0,1250\n12.5,3,0\n",
    "long": "Year,Length (cm),N\n2002,11.5,1250\n2001,12.5,3\n2001,10.5,1\n2002,10.5,2\n",
    "fish": "length,year\n10.5,2001\n"
    + "12.5,2001\n" * 3
    + "10.5,2002\n" * 2
    + "11.5,2002\n" * 1250,
    "dates": "date,tl,n\n3/4/2001,10.5,1\n2001-04-03,12.5,3\n20020101,10.5,2\n1.2.2002,11.5,1250",
    "byte-order mark": WIDE.encode("utf-8-sig"),
    "utf-16": WIDE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": WIDE.encode("utf-16-be"),
    "spanish excel": "Año;10,5;11,5;12,5\n2001;1;;3\n2002;2;1.250;\n;;;\n".encode("cp1252"),
    "thousands": WIDE.replace("1250", '"1,250"'),
    "declared": "sep=|\n" + WIDE.replace(",", "|"),
    "title": "# exported\nSnapper, north coast,,\n,,,\n" + WIDE,
    "totals": "year,10.5,11.5,12.5,Total\n2001,1,0,3,4\n2002,2,1250,0,1252\nTotal,3,1250,3,1256",
    "unsorted": ",12.5,10.5,11.5\n2002,0,2,1250\n2001,3,1,0\n",
    "write.csv": '"","year","X10.5","X11.5","X12.5"\n"1",2001,1,0,3\n"2",2002,2,1250,0\n',
    "write.table": '"10.5" "11.5" "12.5"\n"2001" 1 0 3\n"2002" 2 1250 0\n',
}


@pytest.mark.parametrize("form", SAVED)
def test_files_read_alike_however_saved(form, read):
    assert_clean(read(SAVED[form], bin_width=1 if form == "fish" else None))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.T,
        FRAME.rename_axis("year").reset_index(),
        FRAME.rename(columns=str).set_axis(pd.RangeIndex(2001, 2003)),
        FRAME.rename_axis(index="year", columns="length").stack().to_frame("count"),
    ],
)
def test_frames_read_alike(frame):
    assert_clean(jf.read_lengths(frame))


def test_numbered_years_are_told_from_fractional_lengths():
    numbered = FRAME.set_axis([1, 2])
    for frame in (numbered, numbered.T):
        assert_array_equal(jf.read_lengths(frame).counts, COUNTS)


@pytest.mark.parametrize("copies", [1, 2000])
def test_true_and_false_are_not_one_and_zero_in_a_table_of_any_size(copies):
    rows = [[2001, 10.5, 1, True], [2001, 11.5, 0, True], [2001, 12.5, 3, False]] * copies
    frame = pd.DataFrame(rows, columns=["year", "length", "count", "usable"], dtype=object)
    assert jf.read_lengths(frame, select={"usable": True}).counts.sum() == copies
    frame.loc[2, "count"] = False
    with pytest.raises(jf.InputError, match="'False' is not a number"):
        jf.read_lengths(frame)


@pytest.mark.parametrize("kind", ["xls", "ods"])
def test_other_workbooks_with_a_title_and_cells_of_dates(kind):
    assert_clean(jf.read_lengths(cases.REFERENCE / "workbooks" / f"lengths.{kind}"))


def test_a_workbook_with_several_sheets_needs_one_named(tmp_path):
    path = tmp_path / "lengths.xlsx"
    with pd.ExcelWriter(path) as book:
        FRAME.to_excel(book, sheet_name="north", startrow=2, startcol=1)
        pd.DataFrame({"notes": ["From the port"]}).to_excel(book, sheet_name="notes", index=False)
        (2 * FRAME).to_excel(book, sheet_name="south")
    assert_clean(jf.read_lengths(path, sheet="north"))
    with pytest.raises(jf.InputError, match=r"several sheets: north, south\."):
        jf.read_lengths(path)


@pytest.mark.parametrize(("bins", "first"), [("midpoint", 10), ("lower", 11), ("upper", 9)])
def test_labels_are_edges_or_midpoints_as_told(bins, first, read):
    lengths = read("year,10,12,16\n2001,1,2,3\n", bins=bins)
    assert_array_equal(lengths.midpoints, first + np.arange(0, 8, 2))
    assert_array_equal(lengths.counts, [[1, 2, 0, 3]])
    assert lengths.notes == ()


def test_merging_bins_and_binning_fish_agree_with_a_histogram():
    rng = np.random.default_rng(0)
    for width in (1, 2, 5):
        fish = pd.DataFrame({"year": 2001, "length": rng.normal(40, 8, 500)})
        exact = jf.read_lengths(fish, bin_width=width)
        edges = np.append(exact.midpoints - width / 2, exact.midpoints[-1] + width / 2)
        assert (edges % width == 0).all()
        assert_array_equal(exact.counts[0], np.histogram(fish["length"], edges)[0])
        for rounded, bins in ((np.floor, "lower"), (np.ceil, "upper")):
            merged = jf.read_lengths(rounded(fish), bins=bins, bin_width=width)
            assert_array_equal(merged.midpoints, exact.midpoints)
            assert_array_equal(merged.counts, exact.counts)


def test_default_bins_for_single_fish_follow_the_unit():
    fish = pd.DataFrame({"year": 2001, "length": np.random.default_rng(1).normal(40, 8, 300)})
    cm, mm = jf.read_lengths(fish), jf.read_lengths(fish * [1, 10])
    assert (cm.bin_width, mm.bin_width) == (1, 10)
    assert_array_equal(cm.counts, mm.counts)


@pytest.mark.parametrize(
    ("size", "totals"),
    [(50, [50, 50]), ([10, 20], [10, 20]), ({"2002": 20, 2001: 10}, [10, 20])],
)
def test_sample_size_rescales_each_year(size, totals, read):
    lengths = read(WIDE.replace("1250", "1250.7"), sample_size=size)
    assert_allclose(lengths.counts.sum(1), totals)
    assert lengths.notes == ()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,10,11\n2001,1,2\n", "taken as midpoints.*bins="),
        (WIDE.replace("2002", "2001"), "row 3: length 10.5 in 2001 appears more than once"),
        (WIDE.replace("1250", "0.4"), "sample_size"),
        (WIDE.replace("1250", "NA"), "1 counts are missing, the first in row 3"),
        (WIDE.removesuffix(",0\n"), "1 counts are missing"),
        ("year,length,raised\n2001,30.5,4\n2001,31.5,7\n", "nothing is read from 'raised'"),
        ("year,10.5,11.5,plus\n2001,1,2,3\n", "nothing is read from 'plus'"),
        ("year,length\n2001,30.5\n2001,\n2001,31.5\n", "1 rows have no length"),
    ],
)
def test_doubtful_files_warn(content, message, read):
    with pytest.warns(UserWarning, match=message) as caught:
        lengths = read(content)
    assert lengths.notes == (str(caught[0].message),)
    assert lengths.notes[0].level == "caution"
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE.replace("1250", "-4"), r"lengths.csv', row 3: the count is -4, and cannot be neg"),
        (WIDE.replace("1250", "lots"), "row 3: the count 'lots' is not a number"),
        (WIDE.replace("2002", "#REF!"), "row 3: the year '#REF!' is not a number"),
        (WIDE.replace("2002", "20020"), "row 3: the year is '20020'"),
        (WIDE.replace("12.5", "12.5?"), r"the length '12.5\?' is not a number"),
        (WIDE.replace("12.5", "13.1"), "not evenly spaced"),
        ('year,10,11\n2001,"1,250",3\n', "could be 1250 or 1.25"),
        ("year,length\n2001,10,5\n2001,11\n", "row 2: '5' is in a column with no heading"),
        ("year,length\n2001,10,5\n2001,11,5\n", "decimal commas"),
        ("year,length\n" + "2001,10.2\n" * 200 + "2001,99999.3\n", "larger bin_width"),
        ("year,length\n2001,NA\n", "no fish"),
        (",1,2\n1,5,6\n2,7,8\n", "whether the rows are years, lengths or fish"),
        ("when,what\n41,64\n35,57\n", "layout is not recognised"),
        ("year,length\n", "no rows of data"),
        ("", "is empty"),
        (b"PK\x03\x04broken", "not a readable workbook"),
    ],
)
def test_bad_files_are_explained(content, message, read):
    with pytest.raises(jf.InputError, match=message):
        read(content)


def test_a_missing_file_or_a_bad_option_is_explained(tmp_path):
    with pytest.raises(jf.InputError, match=r"no file '.*absent\.csv'"):
        jf.read_lengths(tmp_path / "absent.csv")
    with pytest.raises(jf.InputError, match="Did you mean 'midpoint'"):
        jf.read_lengths(FRAME, bins="mid")
    with pytest.raises(jf.InputError, match="3 values for the 2 years"):
        jf.read_lengths(FRAME, sample_size=[1, 2, 3])
    with pytest.raises(jf.InputError, match=r"bin_width of 1\.5"):
        jf.read_lengths(FRAME, bin_width=1.5)
