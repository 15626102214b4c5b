"""Imports make many objects and no garbage, so the collector's passes over them are wasted."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # make them old, or the next two passes would visit them all
            gc.freeze()
            gc.unfreeze()
        if enabled:
            gc.enable()
