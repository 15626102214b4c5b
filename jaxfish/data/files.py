"""From a file, however it was saved, to rows of cells."""

import codecs
import contextlib
import csv
import io
import os
import re
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxfish.data import cells
from jaxfish.errors import InputError, require_known

MAX_BYTES, MAX_ROWS = 200_000_000, 5_000_000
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
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
            content = b"" if too_large else file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"There is no file '{path}'. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"'{path}' cannot be read ({getattr(error, 'strerror', error)}). Give the path of a "
            "file that you may read, and close it in other programs."
        ) from None
    _require_at_most(path, too_large or len(content) > MAX_BYTES, f"{MAX_BYTES // 10**6} MB")
    return content


def _require_at_most(path: Path, exceeded: bool, limit: str) -> None:
    if exceeded:
        raise InputError(
            f"'{path}' is beyond the limit of {limit}. Check that it is the right file; or add "
            "the fish up by year and length class."
        )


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


def read_rows(path: Path, sheet: str | None) -> tuple[Sequence[Sequence[Any]], str | None]:
    """The file's rows, and its delimiter if it is text."""
    content = read_bytes(path)
    if content.startswith(_WORKBOOK_MARKS):
        return _workbook_rows(path, content, sheet), None
    if sheet is not None:
        raise InputError(f"'{path}' is not a workbook, so has no sheet {sheet!r}. Leave sheet out.")
    text = decode(content)
    _require_at_most(path, text.count("\n") > MAX_ROWS, f"{MAX_ROWS:,} rows")
    if "\0" in text[:10_000]:
        raise InputError(f"'{path}' is not a table of text. Save it as CSV or xlsx.")
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's way to name the delimiter
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(text)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        return list(map(tuple, reader)), delimiter  # the collector skips tuples of text
    except csv.Error as error:
        raise InputError(
            f"'{path}' is not a readable table ({error}). Save it as CSV or xlsx."
        ) from None


def _delimiter(text: str) -> str:
    """The first candidate on most lines. Commas come late, as they may be decimal marks."""
    sample = re.sub(r'"[^"]*"', "x", text[:100_000]).split("\n")
    lines = [line for line in sample if line.strip() and not line.startswith("#")]
    if _one_column_of_decimals(lines):
        return ";"
    for candidate in "\t;|, ":
        if sum(candidate in line for line in lines) > len(lines) / 2:
            return candidate
    return next((mark for mark in "\t;" if lines and mark in lines[-1]), ",")


def _one_column_of_decimals(lines: list[str]) -> bool:
    """As in `length`, `42,5`, `42,0`: one heading, and whole parts that repeat."""
    found = [re.fullmatch(r"(\d{1,3})(,\d+)?", line) for line in lines[:-1]]
    first = next((row for row, match in enumerate(found) if match), 0)
    wholes = [match[1] for match in found[first:] if match]
    headed = first > 0 and "," not in lines[first - 1]
    return headed and len(set(wholes)) < len(wholes) == len(found) - first


def _workbook_rows(path: Path, content: bytes, sheet: str | None) -> list[list[Any]]:
    from python_calamine import CalamineError, CalamineWorkbook

    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        _require_at_most(path, unpacked > 5 * MAX_BYTES, f"{5 * MAX_BYTES // 10**6} MB, unpacked")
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
