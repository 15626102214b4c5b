"""An error in a workbook is refused at its own row, however the workbook stores it."""

import re
import struct
import zipfile

import openpyxl
import pytest

import jaxfish as jf

OPEN_DOCUMENT = "urn:oasis:names:tc:opendocument:xmlns"


def archive(path, parts):
    with zipfile.ZipFile(path, "w") as book:
        for name, content in parts.items():
            book.writestr(name, content)
    return path


def ods(folder, marks, shown):
    """Return a sheet whose last cell is given. Its repeated rows and cells are written once."""

    def number(value, repeats=1):
        return (
            f'<table:table-cell table:number-columns-repeated="{repeats}" '
            f'office:value-type="float" office:value="{value}"/>'
        )

    year = '<table:table-cell office:value-type="string"><text:p>year</text:p></table:table-cell>'
    last = f"<table:table-cell {marks}>{shown and f'<text:p>{shown}</text:p>'}</table:table-cell>"
    spaces = " ".join(f'xmlns:{x}="{OPEN_DOCUMENT}:{x}:1.0"' for x in ("office", "table", "text"))
    content = (
        f'<office:document-content {spaces} xmlns:calcext="urn:calcext"><office:body>'
        '<office:spreadsheet><table:table table:name="fish">'
        '<table:table-row table:number-rows-repeated="2"><table:table-cell/></table:table-row>'
        f"<table:table-row>{year}{number(10.5)}{number(11.5)}{number(12.5)}</table:table-row>"
        f"<table:table-row>{number(2001)}{number(5, 2)}{last}</table:table-row>"
        "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    parts = {"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content}
    return archive(folder / "lengths.ods", parts)


FORMULA = 'table:formula="of:=A1/B1" '
AS_NUMBER = FORMULA + 'office:value-type="float" office:value="{}"'
MARKED = FORMULA + 'office:value-type="string" office:string-value="" calcext:value-type="error"'


@pytest.mark.parametrize(
    ("marks", "shown", "named"),
    [
        (MARKED, "#DIV/0!", "#DIV/0!"),
        (MARKED, "", "#VALUE!"),
        (MARKED.removeprefix(FORMULA), "#NUM!", "#NUM!"),
        (AS_NUMBER.format(0), "Err:502", "Err:502"),
        (FORMULA, "", "(a formula never calculated"),
    ],
)
def test_ods(marks, shown, named, tmp_path, attempt):
    assert (
        f"row 4: the count '{named}" in attempt(jf.read_lengths, ods(tmp_path, marks, shown)).said
    )


def test_a_formula_that_has_a_value_is_read(tmp_path):
    assert jf.read_lengths(ods(tmp_path, AS_NUMBER.format(7), "7")).counts.tolist() == [[5, 5, 7]]


def xlsb(folder, last, whole=True):
    """Return the least of a binary workbook, whose last cell is the record given."""

    def record(kind, content=b""):
        head = [kind] if kind < 128 else [kind & 127 | 128, kind >> 7]
        return bytes([*head, len(content)]) + content

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def row(number, values):
        cells = [record(5, struct.pack("<IId", i, 0, x)) for i, x in values.items()]
        return record(0, struct.pack("<I", number) + bytes(13)) + b"".join(cells)

    data = row(0, {}) + record(6, bytes(8) + text("year"))
    data += row(0, {1: 10.5, 2: 11.5}) + row(1, {0: 2001, 1: 5}) + record(*last)
    sheet = record(148, struct.pack("<4I", 0, 1, 0, 2)) + record(145) + data + record(146)
    if whole:
        sheet += record(130)  # This record ends a sheet.
    book = record(156, bytes(8) + text("rId1") + text("fish")) + record(144) + record(132)
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/worksheet"
    link = f'<Relationship Id="rId1" Type="{kind}" Target="worksheets/sheet1.bin"/>'
    parts = {
        "[Content_Types].xml": "<Types/>",
        "xl/workbook.bin": book,
        "xl/_rels/workbook.bin.rels": f"<Relationships>{link}</Relationships>",
        "xl/worksheets/sheet1.bin": sheet,
    }
    return archive(folder / "lengths.xlsb", parts)


def test_a_sheet_that_is_cut_short_is_refused(tmp_path):
    path = xlsb(tmp_path, (5, struct.pack("<IId", 2, 0, 9)), whole=False)
    with pytest.raises(jf.InputError, match="not a readable workbook"):
        jf.read_lengths(path)


def test_xlsb(tmp_path, attempt):
    number, error = (5, struct.pack("<IId", 2, 0, 9)), (3, struct.pack("<IIB", 2, 0, 7))
    assert jf.read_lengths(xlsb(tmp_path, number)).counts.tolist() == [[5, 9]]
    assert "row 2: the count '#DIV/0!'" in attempt(jf.read_lengths, xlsb(tmp_path, error)).said
    formula = (11, struct.pack("<IIB", 2, 0, 23) + bytes(10))
    assert "row 2: the count '#REF!'" in attempt(jf.read_lengths, xlsb(tmp_path, formula)).said


@pytest.mark.parametrize(
    ("cell", "named"),
    [
        ('<c r="C2" t="e"><f>A1/0</f><v>#DIV/0!</v></c>', "#DIV/0!"),
        ('<c r="C2" t="e"><v>#NUM!</v></c>', "#NUM!"),
        ('<c r="C2" t="e"><v>#SPILL!</v></c>', "#SPILL!"),
        ('<c r="C2" t="e"><f>A1/0</f></c>', "#VALUE!"),
        ('<c r="C2" t="e"><v></v></c>', "#VALUE!"),
    ],
)
def test_xlsx(cell, named, tmp_path, attempt):
    book = openpyxl.Workbook()
    book.active.append(["year", 10.5, 11.5])
    book.active.append([2001, 5, 9])
    book.save(tmp_path / "sound.xlsx")
    with zipfile.ZipFile(tmp_path / "sound.xlsx") as sound:
        parts = {name: sound.read(name).decode() for name in sound.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = re.sub('<c r="C2".*?</c>', cell, parts[sheet])
    path = archive(tmp_path / "lengths.xlsx", parts)
    assert f"row 2: the count '{named}" in attempt(jf.read_lengths, path).said
