"""A workbook's sheet as rows of cells, with what calamine would pass off as blank put back."""

import contextlib
import html
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jaxfish.data import cells
from jaxfish.errors import InputError, require_known

ZIP_MARK, XLS_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNCOMPUTED = "(a formula never calculated: open the workbook, and save it again)"
_CELL = re.compile(rb"<(?:\w+:)?c\s([^>]*?)(?<!/)>(.*?)</(?:\w+:)?c>", re.S)
_VALUE = re.compile(rb"<(?:\w+:)?v(?:\s[^>]*)?>([^<]+)<")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")

Place = tuple[int, int]


def workbook_rows(path: Path, content: bytes, sheet: str | None) -> tuple[list[list[Any]], str]:
    """The rows of the one sheet that has numbers, and its name."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names if sheet is None else [sheet]
        require_known(f"sheet of '{path}':", names, book.sheet_names)
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        grids = {name: each.to_python(skip_empty_area=False) for name, each in sheets.items()}
    except CalamineError as error:
        raise InputError(
            f"'{path}' is not a readable workbook ({error}). Save it as xlsx or CSV."
        ) from None
    filled = [
        name
        for name, rows in grids.items()
        if any(cells.readings(cells.tidy(cell)) for row in rows for cell in row)  # not only notes
    ]
    if len(filled) > 1:
        raise InputError(
            f"'{path}' has several sheets: {', '.join(filled)}. Name the one to read with sheet."
        )
    if not filled:
        return [], ""
    name, rows = filled[0], grids[filled[0]]
    for (top, column), (bottom, _) in sheets[name].merged_cell_ranges or ():
        if top < len(rows) and column < len(rows[top]) and rows[top][column] != "":
            for row in rows[top + 1 : bottom + 1]:
                row[column] = cells.MERGED
    errors = _xls_errors if content.startswith(XLS_MARK) else _xlsx_errors
    for place, text in errors(content, name):
        _put(rows, place, text)
    return rows, name


def _put(rows: list[list[Any]], place: Place, text: str) -> None:
    row, column = place
    rows += [[""] * len(rows[0]) for _ in range(row + 1 - len(rows))]
    for each in rows if column >= len(rows[0]) else ():
        each.extend([""] * (column + 1 - len(each)))
    rows[row][column] = text


def _xlsx_errors(content: bytes, sheet: str) -> Iterator[tuple[Place, str]]:
    source = _sheet_source(content, sheet)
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


def _sheet_source(content: bytes, sheet: str) -> bytes:
    """Empty for an ods file, whose errors calamine keeps as text."""
    with contextlib.suppress(KeyError), zipfile.ZipFile(io.BytesIO(content)) as archive:
        book, links = (
            ElementTree.fromstring(archive.read(name))
            for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        entry = {each.get("name"): each for each in book.iterfind(".//{*}sheet")}[sheet]
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = {each.get("Id"): each.get("Target", "") for each in links}[link]
        return archive.read(posixpath.join("/xl", target).lstrip("/"))
    return b""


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
