"""From a file, however it was saved, to rows of cells."""

import codecs
import csv
import io
import re
import sys
from pathlib import Path
from typing import Any

from jaxfish.data import cells
from jaxfish.errors import InputError, require_known

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file '{path}'. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"'{path}' cannot be read ({getattr(error, 'strerror', error)}). Give the path of a "
            "file that you may read, and close it in other programs."
        ) from None


def decode(content: bytes) -> str:
    """Text with Unix line ends. Code pages agree on digits, so a wrong guess alters no number."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) // 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        code_page = "mbcs" if sys.platform == "win32" else "cp1252"  # what Windows calls ANSI
        text = content.decode(encoding or code_page, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def read_rows(path: Path, sheet: str | None) -> tuple[list[list[Any]], str | None]:
    """The file's rows, and its delimiter if it is text."""
    content = read_bytes(path)
    if content.startswith(_WORKBOOK_MARKS):
        return _workbook_rows(path, content, sheet), None
    if sheet is not None:
        raise InputError(f"'{path}' is not a workbook, so has no sheet {sheet!r}. Leave sheet out.")
    text = decode(content)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's way to name the delimiter
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(text)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        return list(reader), delimiter
    except csv.Error as error:
        raise InputError(
            f"'{path}' is not a readable table ({error}). Save it as CSV or xlsx."
        ) from None


def _delimiter(text: str) -> str:
    """The first candidate on most lines. Commas come late, as they may be decimal marks."""
    sample = re.sub(r'"[^"]*"', "x", text[:100_000]).split("\n")
    lines = [line for line in sample if line.strip() and not line.startswith("#")]
    for candidate in "\t;|, ":
        if sum(candidate in line for line in lines) > len(lines) / 2:
            return candidate
    return next((mark for mark in "\t;" if lines and mark in lines[-1]), ",")


def _workbook_rows(path: Path, content: bytes, sheet: str | None) -> list[list[Any]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names if sheet is None else [sheet]
        require_known(f"sheet of '{path}':", names, book.sheet_names)
        sheets = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except CalamineError as error:
        raise InputError(
            f"'{path}' is not a readable workbook ({error}). Save it as xlsx or CSV."
        ) from None
    filled = [
        name
        for name, rows in sheets.items()
        if any(cells.readings(cells.tidy(cell)) for row in rows for cell in row)  # not only notes
    ]
    if len(filled) > 1:
        raise InputError(
            f"'{path}' has several sheets: {', '.join(filled)}. Name the one to read with sheet."
        )
    return sheets[filled[0]] if filled else []
