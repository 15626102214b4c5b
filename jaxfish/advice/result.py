"""A catch limit, with the reasons for it."""

import dataclasses
from collections.abc import Iterable

import pandas as pd

from jaxfish.errors import Message, ranked, warn


@dataclasses.dataclass(frozen=True, repr=False)
class Advice:
    """What a catch rule advises.

    Attributes:
        rule: its name.
        catch: the advised catch, in the unit of the data's.
        uncapped: the same, before any limit on its change from the previous advice.
        factors: the rule's terms, by name.
        basis: a sentence on each of those, and on "catch" and "uncapped".
        warnings: what is doubtful.
        split: given a discard rate, the catch's "landings", "discards" and "dead_discards".

    Example:
        >>> advice = jf.advice.rb(life, series, previous=100)
        >>> list(advice.to_frame()["name"])
        ['r', 'b', 'm', 'uncapped', 'catch']
    """

    rule: str
    catch: float
    uncapped: float
    factors: dict[str, float]
    basis: dict[str, str]
    warnings: list[Message]
    split: dict[str, float] = dataclasses.field(default_factory=dict)

    def to_frame(self) -> pd.DataFrame:
        """The advice table: `name`, `value` and `basis`."""
        values = self.factors | {"uncapped": self.uncapped, "catch": self.catch} | self.split
        rows = [(name, values[name], basis) for name, basis in self.basis.items()]
        return pd.DataFrame(rows, columns=["name", "value", "basis"])

    def __repr__(self) -> str:
        rows = [f"  {x.name} = {x.value:,.5g}: {x.basis}" for x in self.to_frame().itertuples()]
        opening = f"The {self.rule} advises a catch of {self.catch:,.5g}."
        return "\n".join([opening, *rows, *(f"Warning: {each}" for each in self.warnings)])


def with_warnings(table: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """Issue them, and keep them with the table for a report to show."""
    table.attrs["warnings"] = ranked(notes)[0]
    warn(table.attrs["warnings"])
    return table
