"""Writing files so that a failure leaves what was there before."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxfish.errors import InputError


def write_text(path: str | os.PathLike[str], text: str) -> None:
    path = Path(path).expanduser()
    draft = path.parent / f".{path.name}.{uuid.uuid4().hex}"
    with _explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(text.encode())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def remove(path: Path) -> None:
    with _explained(path):
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write '{path}' ({error.strerror}). Close it in other programs, or choose "
            "another place."
        ) from None
