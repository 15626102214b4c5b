"""The cells of a workbook that hold errors, which calamine reads as blank in every format."""

import contextlib
import html
import io
import itertools
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from jaxfish.errors import InputError

_ODS_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]?|Err:\d+")
_XLSB_ROW, _XLSB_ERRORS, _XLSB_SHEET = 0, (3, 11), 156  # the types of records
_UNCOMPUTED = "(a formula never calculated: open the workbook, and save it again)"
_CELL = re.compile(rb"<(?:\w+:)?c\s([^>]*?)(?<!/)>(.*?)</(?:\w+:)?c>", re.S)
_VALUE = re.compile(rb"<(?:\w+:)?v(?:\s[^>]*)?>([^<]+)<")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")

Place = tuple[int, int]


def error_cells(content: bytes, sheet: str) -> Iterator[tuple[Place, str]]:
    """Yield the row and column of each error in a sheet, from 0, and its text."""
    if not content.startswith(b"PK"):
        yield from _xls_errors(content, sheet)
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        readers = {
            "xl/workbook.xml": _xlsx_errors,
            "xl/workbook.bin": _xlsb_errors,
            "content.xml": _ods_errors,
        }
        for name in readers.keys() & archive.namelist():
            yield from readers[name](archive, sheet)


def _xlsx_errors(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[Place, str]]:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    entry = {each.get("name"): each for each in book.iterfind(".//{*}sheet")}[sheet]
    source = _linked(archive, "workbook.xml", _attribute(entry, "id")[0])
    for attributes, inside in _CELL.findall(source) if _may_have_errors(source) else ():
        value, place = _VALUE.search(inside), re.search(rb"\br=.([A-Z]+)(\d+)", attributes)
        if re.search(rb"\bt=.e\b", attributes):
            text = html.unescape(value[1].decode()) if value else "#VALUE!"
        elif _FORMULA.search(inside) and not value and not re.search(rb"\bt=.str", attributes):
            text = _UNCOMPUTED
        else:
            continue
        if place is None:
            raise InputError(f"The sheet '{sheet}' has a cell that is {text}. Correct it.")
        column = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(place[1])))
        yield (int(place[2]) - 1, column - 1), text


def _may_have_errors(source: bytes) -> bool:
    return bool(re.search(rb"\st=.e\b", source) or _FORMULA.search(source))


def _linked(archive: zipfile.ZipFile, book: str, link: str) -> bytes:
    """Return the part of an Excel archive that the workbook's link leads to, if it is there."""
    with contextlib.suppress(KeyError):
        links = ElementTree.fromstring(archive.read(f"xl/_rels/{book}.rels"))
        target = {each.get("Id"): each.get("Target", "") for each in links}[link]
        return archive.read(posixpath.join("/xl", target).lstrip("/"))
    return b""


def _xlsb_errors(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[Place, str]]:
    from xlrd import error_text_from_code

    links = {}
    for kind, record in _xlsb_records(archive.read("xl/workbook.bin")):
        if kind == _XLSB_SHEET:  # two numbers, then two strings that each follow their length
            end = 12 + 2 * struct.unpack_from("<I", record, 8)[0]
            links[record[end + 4 :].decode("utf-16-le")] = record[12:end].decode("utf-16-le")
    row = 0
    for kind, record in _xlsb_records(_linked(archive, "workbook.bin", links[sheet])):
        if kind == _XLSB_ROW:
            (row,) = struct.unpack_from("<I", record)
        elif kind in _XLSB_ERRORS:
            column, _, code = struct.unpack_from("<IIB", record)
            yield (row, column), error_text_from_code.get(code, "#VALUE!")


def _xlsb_records(part: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each record's type and content. Its type and size are written seven bits to a byte."""
    stream = io.BytesIO(part)

    def number() -> int:
        value = shift = 0
        while byte := stream.read(1):
            value |= (byte[0] & 0x7F) << shift
            shift += 7
            if byte[0] < 0x80:
                break
        return value

    while stream.tell() < len(part):
        kind = number()
        yield kind, stream.read(number())


def _ods_errors(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[Place, str]]:
    source = archive.read("content.xml")
    if not re.search(rb"formula=|value-type=.error", source):
        return
    tables = ElementTree.fromstring(source).iterfind(".//{*}spreadsheet/{*}table")
    table = next(each for each in tables if _attribute(each, "name") == [sheet])
    top = 0
    for row in table.iterfind(".//{*}table-row"):
        rows = range(top, top + _repeats(row, "rows"))
        top, left = rows.stop, 0
        for cell in row:
            columns = range(left, left + _repeats(cell, "columns"))
            left = columns.stop
            if text := _ods_error(cell):
                yield from ((place, text) for place in itertools.product(rows, columns))


def _ods_error(cell: ElementTree.Element) -> str | None:
    """Return a cell's error. Some programs mark it, and others store it as 0 under its text."""
    text = "".join(part for line in cell.iterfind("{*}p") for part in line.itertext())
    types = _attribute(cell, "value-type")
    if "error" in types:
        return text or "#VALUE!"
    if not _attribute(cell, "formula"):
        return None
    if _ODS_ERROR.fullmatch(text):
        return text
    return None if types or len(cell) else _UNCOMPUTED


def _repeats(element: ElementTree.Element, what: str) -> int:
    return int((_attribute(element, f"number-{what}-repeated") or ["1"])[0])


def _attribute(element: ElementTree.Element, name: str) -> list[str]:
    """Return the values of the attributes that have this name, in any namespace."""
    return [value for key, value in element.items() if key.endswith("}" + name)]


def _xls_errors(content: bytes, sheet: str) -> Iterator[tuple[Place, str]]:
    import xlrd

    try:
        found = xlrd.open_workbook(file_contents=content, logfile=io.StringIO()).sheet_by_name(
            sheet
        )
    except Exception as error:  # it has many kinds of its own
        raise InputError(f"The xls file is damaged ({error}). Save it as xlsx or CSV.") from None
    for row in range(found.nrows):
        for column, cell in enumerate(found.row(row)):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                yield (row, column), xlrd.error_text_from_code[cell.value]
