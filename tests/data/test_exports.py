"""Small invented files with the headings of other programs are read as those programs mean them."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfish as jf

HH = """RecordType,Quarter,Country,Ship,Gear,StNo,HaulNo,Year,HaulDur,HaulVal,DataType
HH,1,DEN,DAN2,GOV,7,1,2020,30,V,C
HH,1,NOR,GOS,GOV,7,1,2020,30,V,S
HH,1,NOR,GOS,GOV,8,2,2020,12,I,R
HH,1,DEN,DAN2,GOV,-9,1,2021,20,V,R
"""
HL = """RecordType,Quarter,Country,Ship,Gear,StNo,HaulNo,Year,SpecCode,SpecVal,Sex,TotalNo,\
SubFactor,LngtCode,LngtClass,HLNoAtLngt
HL,1,DEN,DAN2,GOV,7,1,2020,111,1,-9,14,1.0000,1,30,10
HL,1,DEN,DAN2,GOV,7,1,2020,111,1,-9,14,1.0000,1,34,4
HL,1,NOR,GOS,GOV,7,1,2020,111,1,F,9,3.0000,.,309,2
HL,1,NOR,GOS,GOV,7,1,2020,111,1,M,9,3.0000,.,311,1
HL,1,NOR,GOS,GOV,8,2,2020,111,1,U,50,1.0000,1,32,50
HL,1,DEN,DAN2,GOV,-9,1,2021,111,1,U,6,-9,0,335,6
HL,1,DEN,DAN2,GOV,-9,1,2021,111,4,-9,80,-9,-9,-9,-9
HL,1,DEN,DAN2,GOV,-9,1,2021,222,1,-9,5,2.0000,0,125,5
"""
CA = """RecordType,Quarter,Country,Ship,Gear,StNo,HaulNo,Year,SpecCode,LngtCode,LngtClas,Age,NoAtALK
CA,1,DEN,DAN2,GOV,7,1,2020,111,1,30,2,1
"""
FIRST = {"select": {"SpecCode": 111}}
CAUGHT = [[10 / 2 + 2 * 3, 1 * 3, 0, 0, 4 / 2], [0, 0, 0, 6, 0]]


def zipped(folder, files):
    with zipfile.ZipFile(folder / "download.zip", "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return folder / "download.zip"


@pytest.mark.parametrize("content", [HH + HL + CA, CA + HH + HL, HL + HH])
def test_datras_gives_the_numbers_caught_in_centimetres(content, attempt, tmp_path):
    download = zipped(tmp_path, {"Exchange.csv": content, "Disclaimer.txt": "Cite ICES."})
    for source in (content, download):
        lengths, said = attempt(jf.read_lengths, source, **FIRST)
        assert_array_equal(lengths.midpoints, np.arange(30, 35) + 0.5)
        assert_allclose(lengths.counts, CAUGHT)
        assert lengths.sexes == ("unsexed", "female", "male")
        assert [note.code for note in lengths.notes] == ["raised_counts"], said


def test_datras_under_its_newer_headings(attempt):
    content = HH + HL
    newer = {"LngtCode": "LengthCode", "LngtClass": "LengthClass", "HLNoAtLngt": "NumberAtLength"}
    newer |= {"SubFactor": "SubsamplingFactor", "HaulDur": "HaulDuration", "Ship": "Platform"}
    for old, new in newer.items():
        content = content.replace(old, new)
    assert_allclose(attempt(jf.read_lengths, content, **FIRST).value.counts, CAUGHT)


def test_datras_lengths_without_their_hauls(attempt, tmp_path):
    lengths, _ = attempt(jf.read_lengths, HL, **FIRST)
    assert_allclose(lengths.counts, [[16, 3, 50, 0, 4], [0, 0, 0, 6, 0]])
    frame = pd.read_csv(tmp_path / "f.csv", na_values=["-9"])
    assert_allclose(attempt(jf.read_lengths, frame, **FIRST).value.counts, lengths.counts)


def test_datras_counts_that_are_named_stand_as_written(attempt):
    options = {"select": {"SpecCode": 222}}
    raised = attempt(jf.read_lengths, HL, **options).value
    assert (raised.midpoints.tolist(), raised.counts.tolist()) == ([12.75], [[10]])
    written = attempt(jf.read_lengths, HL, columns={"count": "HLNoAtLngt"}, **options).value
    assert (written.midpoints.tolist(), written.counts.tolist()) == ([127.5], [[5]])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (HH + HL, {}, "select={'SpecCode': '111'}"),
        (CA, {}, "HL records"),
        (HH + CA, {}, "HL records"),
        (HL, FIRST | {"bin_width": 0.5}, "classes are 1 wide"),
        (HL.replace(",.,309", ",7,309"), FIRST, "row 4: the length code is '7'"),
        (HH.replace("30,V,C", "-9,V,C") + HL, FIRST, "row 7: the count is per hour"),
        (HH.replace("2021", "2022") + HL, FIRST, "row 12: this haul has no HH record"),
    ],
)
def test_datras_files_that_cannot_be_read(content, options, cause, attempt):
    lengths, said = attempt(jf.read_lengths, content, **options)
    assert lengths is None
    assert cause in said


INTERCATCH = """Numbers at age or length

Stock,Year,Season,Effort,Catch Cat.,Fleets,Caton,MaleLngt200,MaleLngt210,UndeterminedLngt200,\
UndeterminedLngt230,
abc.27.4,2021,1,-9,L,OTB,640.5,1,2,4,NA,
abc.27.4,2021,1,300,D,OTB,12,0,0,8,NA,
abc.27.4,2022,4,-9,L,GNS,77,0,16,0,32,
""".replace(",", "\t")


def test_intercatch_keeps_its_sexes_fleets_and_quarters(attempt):
    lengths, said = attempt(jf.read_lengths, INTERCATCH)
    assert_array_equal(lengths.midpoints, [205, 215, 225, 235])
    assert_array_equal(lengths.counts, [[13, 2, 0, 0], [0, 16, 0, 32]])
    assert (lengths.fleets, lengths.sexes) == (("OTB", "GNS"), ("male", "unsexed"))
    assert lengths.tallies[1, 1, 3, 1, 3] == 32
    assert "select={'Catch Cat.': ['D', 'L']}" in said
    landed, said = attempt(jf.read_lengths, INTERCATCH, select={"Catch Cat.": "L"})
    assert (landed.counts.sum(), said) == (55, "")


def test_intercatchs_weights_are_not_taken_for_its_numbers(attempt, tmp_path):
    numbers, weights = "NumbersAtAgeLength.txt", "MeanWeigthAtAgeLength.txt"
    download = zipped(tmp_path, {numbers: INTERCATCH, weights: INTERCATCH})
    assert "Name the one to read with sheet" in attempt(jf.read_lengths, download).said
    assert attempt(jf.read_lengths, download, sheet=numbers).value.counts.sum() == 63
    assert "mean weights" in attempt(jf.read_lengths, download, sheet=weights).said


def test_numbered_headings_of_an_unknown_format_are_not_offered_as_the_length(attempt):
    content = "Year," + ",".join(f"M_length_{x}" for x in range(20, 26)) + "\n2021" + ",5" * 6
    assert "layout is not recognised" in attempt(jf.read_lengths, content).said


def test_lbb_counts_its_classes_and_keeps_its_stocks_apart(attempt):
    content = "Stock,Year,Length,CatchNo\na,2020,105,7\na,2020,115,3\na,2020,115,2\nb,2020,105,9\n"
    assert "select={'Stock': 'a'}" in attempt(jf.read_lengths, content).said
    lengths, said = attempt(jf.read_lengths, content, select={"Stock": "a"})
    assert (lengths.counts.tolist(), said) == ([[7, 5]], "")


SS_LENGTHS = """Year,Month,Fleet,Sex,Nsamps,22,24,26
2019,7.5,1,1,6,1,2,3
2019,7.5,1,2,15,4,5,6
2019,7.5,2,0,24,7,8,9
2019,7.5,-2,0,3,1,1,1
"""


def test_the_ss_dl_tools_lengths(attempt):
    lengths, said = attempt(jf.read_lengths, SS_LENGTHS)
    assert (lengths.midpoints.tolist(), said) == ([23, 25, 27], "")
    assert lengths.sexes == ("female", "male", "unsexed")
    assert_array_equal(lengths.tallies[:, :, 6].sum((0, 2, 3)), [6, 15, 24])
    for male in (2, "male"):
        assert attempt(jf.read_lengths, SS_LENGTHS, select={"sex": male}).value.counts.sum() == 15
    assert attempt(jf.read_lengths, SS_LENGTHS, bins="midpoint").value.midpoints[0] == 22
    assert "sample_size" in attempt(jf.read_lengths, SS_LENGTHS.replace(",24,7", ",2,7")).said
    ages = "Year,Fleet,Sex,Lbin_low,Lbin_hi,Nsamps,0,1,2\n2019,1,1,-1,-1,6,1,2,3\n"
    assert "ages" in attempt(jf.read_lengths, ages).said


def test_the_ss_dl_tools_catches_and_index(attempt):
    catch, said = attempt(jf.read_series, "Year,Commercial,Recreational\n2019,5,1\n2020,6,2\n")
    assert (catch.to_dict("list"), said) == ({"Commercial": [5, 6], "Recreational": [1, 2]}, "")
    content = (
        "Year,Month,Fleet,Index,CV,Label\n2019,11,2,1.5,0.2,Survey\n2020,11,2,1.1,0.3,Survey\n"
    )
    content += "2020,1,3,0.6,0.5,RSS\n"
    data, said = attempt(lambda path: jf.StockData(index=path, index_se=path), content)
    assert (data.index.tolist(), data.index_se.tolist()) == ([1.5, 1.1], [0.2, 0.3])
    assert "November" in said
    assert "RSS" in said


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("midLengths,X2021.10.15,X2022.01.15\n10,1,3\n12,2,4\n14,0,5\n", ""),
        ("midLengths,Oct-21,Jan-22\n10,1,3\n12,2,4\n14,0,5\n", "taken as Oct 2021"),
        ("midLengths,Oct.21,Jan.22\n10,1,3\n12,2,4\n14,0,5\n", "taken as Oct 2021"),
        (
            "dates,midLengths,catch\n2021-10-15,10,1\n2021-10-15,12,2\n"
            "2022-01-15,10,3\n2022-01-15,12,4\n2022-01-15,14,5\n",
            "",
        ),
    ],
)
def test_tropfishr_keeps_its_years_and_months(content, warning, attempt):
    lengths, said = attempt(jf.read_lengths, content)
    assert (lengths.years.tolist(), lengths.midpoints.tolist()) == ([2021, 2022], [10, 12, 14])
    assert_array_equal(lengths.tallies[0, 0, [9, 0], [0, 1]], [[1, 2, 0], [3, 4, 5]])
    assert warning in said if warning else said == ""


@pytest.mark.parametrize("header", ["15/01/21,15/02/22", "15-Jan,15-Feb", "Jan-20,Feb-12"])
def test_dates_without_a_whole_year_do_not_become_fleets(header, attempt):
    lengths, said = attempt(jf.read_lengths, f"length,{header}\n10,1,3\n12,2,4\n14,0,5\n")
    assert lengths is None
    assert header.split(",")[0] in said


def test_nor_do_the_months_of_one_year(attempt):
    content = "length,Jan,April\n11,1,3\n13,2,4\n15,0,5\n"
    lengths, said = attempt(jf.read_lengths, content, first_year=2021)
    assert (lengths.fleets, lengths.tallies[0, 0, 3, 0].tolist(), said) == (("",), [3, 4, 5], "")
