"""Writing files so that a failure leaves what was there before."""

import contextlib
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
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


def replace_all(folder: Path, files: Mapping[str, bytes], stale: Iterable[str]) -> None:
    """Write every file and remove the stale ones; or, on any failure, put all back as it was."""
    with _explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        work = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
    moves = [(folder / n, work / f"old-{n}") for n in {*files, *stale} if (folder / n).is_file()]
    moves += [(work / name, folder / name) for name in files]
    done: list[tuple[Path, Path]] = []
    try:
        for name, content in files.items():
            with _explained(folder / name):
                (work / name).write_bytes(content)
        for source, target in moves:
            with _explained(source if source.parent == folder else target):
                source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        shutil.rmtree(work, ignore_errors=True)
        raise
    shutil.rmtree(work, ignore_errors=True)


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
    safe = safe.rename(columns=lambda name: re.sub(_FORMULA, r"'\1", str(name)))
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
