import warnings
from typing import Any, NamedTuple

import pytest

import jaxfish as jf


class Outcome(NamedTuple):
    value: Any  # None if it was refused
    said: str  # the refusal, or the warnings


@pytest.fixture
def attempt(tmp_path):
    """Gives a reader some text as a file, or else whatever it is given."""

    def attempting(reader, content, saved_as="utf-8", **options):
        if isinstance(content, str):
            (tmp_path / "f.csv").write_bytes(content.encode(saved_as))
            content = tmp_path / "f.csv"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                value, said = reader(content, **options), []
            except jf.InputError as error:
                value, said = None, [error]
        said = " ".join(map(str, [*said, *(each.message for each in caught)]))
        return Outcome(value, said.replace(str(tmp_path), ""))

    return attempting
