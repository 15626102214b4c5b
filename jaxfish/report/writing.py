"""Writing files so that a failure leaves what was there before."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from jaxfish.errors import InputError

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"  # how a cell starts that a spreadsheet would run


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole."""
    path = Path(path).expanduser()
    draft = path.parent / f".{path.name}.{uuid.uuid4().hex}"
    with _explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                yield file
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_table(path: Path, parts: Iterable[pd.DataFrame]) -> None:
    with replacing(path) as file:
        for number, part in enumerate(parts):
            file.write(as_csv(part, header=number == 0).encode())


def as_csv(table: pd.DataFrame, header: bool = True) -> str:
    """Text that looks like a formula gets an apostrophe, so that it stays text."""
    safe = table.replace(_FORMULA, r"'\1", regex=True)
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def remove(path: Path) -> None:
    with _explained(path):
        path.unlink(missing_ok=True)


def require_writable(folder: Path) -> None:
    """Checked before the work, so that no one waits for results that cannot be kept."""
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"'{nearest}' is not a folder that can be written to. Give another as --out."
        )


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write '{path}' ({error.strerror}). Close it in other programs, or choose "
            "another place."
        ) from None
