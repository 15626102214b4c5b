"""Which of a table's columns of numbers are the series that is wanted."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfish.data import headings, neighbours
from jaxfish.data.account import listed
from jaxfish.data.table import Table
from jaxfish.errors import Message

ANY = "value"  # the kind of a series whose use is not yet known
_NEVER = ("error", "bound", "id", "numbering", "cohort", "month", "quarter")
_OTHER_THINGS = {
    "catch": (*_NEVER, "effort", "money", "advice", "index"),
    "index": (*_NEVER, "effort", "money", "advice", "catch", "discards"),
    "effort": (*_NEVER, "money", "advice", "index", "catch", "discards"),
    "index_se": ("bound", "id", "numbering", "month", "quarter", "effort", "index"),
}
# A file's only column is read whatever its heading, unless that is plainly one of these.
_REFUSED_ALONE = dict.fromkeys(["catch", "index"], ("effort", "error", "advice"))
_REFUSED_ALONE["effort"] = ("catch", "index", "error")
# Words for the versions of one series, which would count twice as two.
_VERSIONS = re.compile(
    r"(?i)nominal|standardi|scaled|smooth|combined|(?<![a-z])(raw|median|mean|total|all)(?![a-z])"
)
_STAGGER = 3  # years that each index lacks and another has
_WHAT = {
    "error": "standard errors",
    "bound": "the ends of an interval",
    "id": "numbers for the rows",
    "numbering": "numbers for the rows",
    "cohort": "cohorts",
    "month": "months",
    "quarter": "quarters",
    "effort": "effort",
    "money": "money",
    "advice": "advice or a quota",
    "index": "an index",
    "catch": "catch",
    "discards": "discards",
}


def one_column(table: Table, numeric: Sequence[int], kind: str) -> int:
    """A rival gives way only to a column that is named as what is wanted, and never silently."""
    unfit = [i for i in numeric if table.role(i) in _OTHER_THINGS.get(kind, _NEVER)]
    rivals = [i for i in numeric if i not in unfit]
    if len(numeric) == 1:
        role = str(table.role(numeric[0]))
        if role in _REFUSED_ALONE.get(kind, ()) and headings.is_only(
            table.heading(numeric[0]), role
        ):
            raise table.error(
                f"{table.title(numeric[0])} seems to hold {_WHAT[role]}, and not the {kind}. If it "
                f"is right, name it with {_option(kind)}."
            )
        return numeric[0]
    named = [i for i in rivals if headings.is_only(table.heading(i), kind)]
    named = [i for i in named if table.heading(i).casefold() == kind] or named
    if len(candidates := named or rivals) != 1:
        raise table.error(
            f"several columns hold numbers: {listed([*map(table.heading, numeric)])}. Name the "
            f"one to read with {_option(kind)}; or give a list there, for several fleets or "
            "indices."
        )
    (chosen,) = candidates
    others = [i for i in rivals if i != chosen]
    for i in unfit:
        table.account.left_out[table.title(i)] = _WHAT[str(table.role(i))]
    frame = pd.DataFrame(table.rough_numbers(table.body[:, [chosen, *others]]))
    parts = neighbours.parts_of("0", frame.rename(columns=str))
    for place, i in enumerate(others, 1):
        why = f"part of {table.title(chosen)}" if str(place) in parts else "another series"
        table.account.left_out[table.title(i)] = why
    recognised = (
        table.role(chosen) in ("catch", "index", "error", kind)
        or named
        or headings.is_estimate(table.heading(chosen))
    )
    passed_over = [i for place, i in enumerate(others, 1) if str(place) not in parts]
    passed_over += [] if recognised else unfit
    if passed_over := [i for i in passed_over if i not in table.used_elsewhere]:
        table.doubt(
            "series_column_guessed",
            f"{table.title(chosen)} is read, and {listed([*map(table.title, passed_over)])} left "
            f"out. Confirm that with {_option(kind)}; or give a list there, to read several.",
        )
    return chosen


def index_columns(table: Table, numeric: Sequence[int], kind: str) -> list[int]:
    """Those that are each an index, or each an index's errors; none if there may be only one."""
    if kind not in (ANY, "index", "index_se"):
        return []
    unfit = _OTHER_THINGS["index"]
    rivals = [i for i in numeric if table.role(i) not in unfit and i not in table.used_elsewhere]
    titles = [table.heading(i) for i in rivals]
    if len(rivals) < 2 or len(set(titles)) < len(titles) or not all(titles):
        return []
    if any(headings.is_only(title, "index") and not re.search(r"\d", title) for title in titles):
        return []
    known = np.isfinite(table.rough_numbers(table.body[:, rivals]))
    # What is measured along with an index, such as the depth, covers about the same years.
    staggered = (known.any(1).sum() - known.sum(0)).min() >= _STAGGER
    is_plain = len(rivals) == len(numeric) and staggered
    if any(map(_VERSIONS.search, titles)) or (kind == ANY and not is_plain):
        return []
    if kind == "index_se" and len(rivals) < len(numeric):  # the errors lie beside their indices
        return []
    for i in set(numeric) - {*rivals, *table.used_elsewhere}:
        table.account.left_out[table.title(i)] = _WHAT[str(table.role(i))]
    if kind == "index" and not is_plain:
        table.doubt(
            "indices_guessed",
            f"{listed([*map(table.title, rivals)])} are each read as an index. Confirm that, or "
            f"choose among them, with {_option(kind)}.",
        )
    return rivals


def fleets_or_indices(table: Table, frame: pd.DataFrame, kind: str) -> pd.DataFrame:
    """`frame`, which `table` holds after its years, without the columns that are something else."""
    roles = dict(zip(frame, table.roles[1:], strict=True))
    unfit = [name for name in frame if roles[name] in _OTHER_THINGS.get(kind, ())]
    if len(unfit) == len(roles) and kind != "index_se":
        _doubt_all(table, kind)
    if kind == "index_se" or len(unfit) == len(roles):  # the errors bear their indices' names
        unfit = []
    for name in unfit:
        what = _WHAT[str(roles[name])]
        table.account.left_out[f"'{name}'"] = what
        use = " Give them as index_se." if (kind, roles[name]) == ("index", "error") else ""
        table.doubt(
            "series_left_out",
            f"'{name}' is left out, as it seems to hold {what}.{use} If it is really one more "
            f"{'fleet' if kind == 'catch' else 'series'}, rename it.",
        )
    frame = frame.drop(columns=unfit)
    for name in frame if kind == "catch" and frame.shape[1] > 1 else ():
        _require_no_total(table, frame, str(name))
    return frame


def _doubt_all(table: Table, kind: str) -> None:
    """Refuse or doubt a table in which no column is headed as if it could be what is wanted."""
    if kind == "index" and table.columns("catch") and (effort := table.columns("effort")):
        raise table.error(
            f"{table.title(effort[0])} holds effort. Give the catch divided by the effort; or give "
            "the two as catch and effort."
        )
    for i in range(1, len(table.roles)):
        if doubt := misnamed(table.heading(i), kind):
            table.doubt(doubt.code, doubt)


def misnamed(name: str, kind: str) -> Message | None:
    """The doubt about a series whose own name says that it is something else."""
    role = headings.measure(name)
    if kind in ("catch", "index", "effort") and role in _OTHER_THINGS[kind]:
        return Message.caution(
            "series_misnamed",
            f"it is named '{name}', which suggests {_WHAT[role]}, and not the {kind}.",
        )
    return None


def _require_no_total(table: Table, frame: pd.DataFrame, name: str) -> None:
    if parts := neighbours.parts_of(name, frame):
        others = "the other fleets'" if len(parts) == frame.shape[1] - 1 else listed(parts)
        raise table.error(f"'{name}' is the sum of {others}, and would count twice. Leave it out.")
    largest = np.all(frame[name].fillna(np.inf) >= frame.max(axis=1).fillna(0))
    if largest and (headings.is_total(name) or "total" in name.casefold()):
        raise table.error(
            f"'{name}' seems to be a total, which would count the other fleets twice. Give either "
            "it or them; or rename it, if it is a fleet."
        )


def _option(kind: str) -> str:
    key = "catch_column or index_column" if kind == ANY else f"{kind}_column"
    return f"read_series's column (in a TOML file, {key})"
