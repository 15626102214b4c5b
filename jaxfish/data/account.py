"""What a reader decided about one file or table."""

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from typing import TypeVar, cast

import pandas as pd

from jaxfish.errors import Message

_KEY = "jaxfish"
_MOST_LISTED = 6
_Values = TypeVar("_Values", bound=pd.Series | pd.DataFrame)


@dataclasses.dataclass
class Account:
    """How a source was read.

    Attributes:
        source: the file's name, or what else was read.
        columns: by heading, what each column that was read became.
        left_out: by column or rows, why they were not read.
        taken: whatever else was decided, such as the encoding.
        doubts: warnings about those decisions.
        suspect: warnings about the values, which are checked anew whenever they are passed on.
        month: the usual month of a dated series; the latest, if its fleets differ.
        month_column: an unread column that could hold that month, as an option would name it.
    """

    source: str
    columns: dict[str, str] = dataclasses.field(default_factory=dict)
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)
    taken: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)
    suspect: list[str] = dataclasses.field(default_factory=list)
    month: int | None = None
    month_column: str | None = None

    @property
    def warnings(self) -> list[str]:
        return self.doubts + [self._with_source(text) for text in self.suspect]

    def _with_source(self, text: str) -> str:
        """Name the source in a warning, which is a plain string if an old file held it."""
        whole = f"{self.source}: {text}"
        return text.reworded(whole) if isinstance(text, Message) else whole

    def lines(self) -> list[str]:
        by_role: dict[str, list[str]] = {}
        for heading, role in self.columns.items():
            by_role.setdefault(role, []).append(heading)
        parts = {
            f"From {self.source}": [f"{listed(names)} as {r}" for r, names in by_role.items()],
            "Left out": self._left_out(),
            "Taken": list(dict.fromkeys(self.taken)),
        }
        return [f"{opening}: {'; '.join(items)}" for opening, items in parts.items() if items]

    def _left_out(self) -> list[str]:
        """Return each omission and its reason. Many with one reason are listed briefly."""
        items = []
        for what, why in self.left_out.items():
            alike = [name for name, reason in self.left_out.items() if reason == why]
            items.append(f"{listed(alike) if len(alike) > _MOST_LISTED else what} ({why})")
        return list(dict.fromkeys(items))

    def leave_out_rows(self, numbers: Sequence[int], why: str) -> None:
        if len(numbers):
            label = "row" if len(numbers) == 1 else f"{len(numbers):,} rows:"
            self.left_out[f"{label} {listed(numbers)}"] = why


def listed(items: Sequence[object]) -> str:
    shown = items if len(items) <= _MOST_LISTED else [*items[:3], "…", items[-1]]
    return ", ".join(map(str, shown))


def accounts_of(series: pd.Series | pd.DataFrame) -> list[Account]:
    return [Account(**copy.deepcopy(each)) for each in series.attrs.get(_KEY, ())]


def with_accounts(series: _Values, accounts: Iterable[Account]) -> _Values:
    """Return a copy that carries the accounts, as plain data that pandas can write as JSON.

    It must be a copy: pandas 2 keeps each column that was ever looked at, with its old `attrs`.
    """
    plain = [dataclasses.asdict(each) for each in accounts]
    distinct = [each for i, each in enumerate(plain) if each not in plain[:i]]
    copied = series.copy()
    copied.attrs = {_KEY: distinct} if distinct else {}
    return cast(_Values, copied)
