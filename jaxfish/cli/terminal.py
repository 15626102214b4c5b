"""Printing to a stream that lacks some characters, as a redirected one does on Windows."""

import codecs
import io
import sys
import unicodedata

_SPELLINGS = {"−": "-", "–": "-", "≤": "<=", "≥": ">=", "∞": "inf", "±": "+/-", "×": "x"}


def spell_missing_characters() -> None:
    """Make both streams spell out what they cannot encode, so that no sign is lost."""
    codecs.register_error("jaxfish_spelling", _respell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxfish_spelling")


def _respell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    """Return a symbol's spelling, or a letter without its accent, or else an escape code."""
    bare = unicodedata.normalize("NFD", character)[0]
    if character.isalpha() and bare.isascii():
        return bare
    return _SPELLINGS.get(character) or character.encode("ascii", "backslashreplace").decode()
