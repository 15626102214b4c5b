"""From bytes to text. Code pages agree on digits, so a wrong guess alters names but no number."""

import codecs
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxfish.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What Windows saves as "ANSI" around the world, and the older Mac and DOS pages.
_CODE_PAGES = (
    *("cp1252", "cp1251", "cp1256", "gb18030", "cp932", "cp949", "cp950", "cp874", "cp1250"),
    *("cp1253", "cp1254", "cp1255", "cp1257", "cp1258", "mac_roman", "cp850"),
)
_SAMPLE_BYTES = 200_000


class Decoded(NamedTuple):
    text: str  # with Unix line ends
    code_page: str | None  # None for Unicode
    sure: bool


def decode(content: bytes, encoding: str | None = None, names: Iterable[str] = ()) -> Decoded:
    """`names` are what the user expects to find in the text, which can settle its code page."""
    if encoding is not None:
        return Decoded(_plain(_strictly(content, encoding)), encoding, True)
    if marked := _marked(content):
        return Decoded(_plain(content.decode(marked, errors="replace")), None, True)
    try:
        return Decoded(_plain(content.decode("utf-8")), None, True)
    except UnicodeDecodeError:
        text = content.decode("utf-8", errors="replace")
        if len(re.findall(r"[^\0-\x7f\ufffd]", text)) > 3 * text.count("\ufffd"):  # a stray byte
            return Decoded(_plain(text), None, True)
        page, sure = _code_page(content, [name for name in names if not name.isascii()])
    return Decoded(_plain(content.decode(page, errors="replace")), page, sure)


def _strictly(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(
            f"encoding is {encoding!r}, which is not known. Give one such as 'cp1251' or 'gbk'."
        ) from None
    except UnicodeError:
        raise InputError(
            f"The file is not in the encoding '{encoding}'. Give another, or save it as UTF-8."
        ) from None


def _marked(content: bytes) -> str | None:
    start = content[:200]
    unmarked = None
    if start.count(0) > len(start) // 4:
        unmarked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), unmarked)


def _code_page(content: bytes, names: list[str]) -> tuple[str, bool]:
    # Only the words that differ between code pages, as a table's numbers would drown them.
    cells = re.findall(rb"[^,;\t\r\n]+", content[:_SAMPLE_BYTES])
    sample = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    for page in _CODE_PAGES if names else ():
        text = content.decode(page, errors="replace").casefold()
        if any(name.casefold() in text for name in names):
            return page, True
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\xff].){2}(?<![a-z ])(?![A-Za-z])", sample):
        return "cp1252", True  # accents stand among plain letters; other scripts run together

    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return "cp1252" if best is None else best.encoding, False


def _plain(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
