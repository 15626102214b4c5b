"""All the data on one stock, aligned by year."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfish.aliases import Record
from jaxfish.data.account import Account, accounts_of
from jaxfish.data.length_reader import read_lengths
from jaxfish.data.lengths import Lengths, combined
from jaxfish.data.parts import checked_part
from jaxfish.data.sources import Source
from jaxfish.data.table import MAX_YEARS
from jaxfish.errors import InputError, Message, require_list

LengthSource = Lengths | Source
OneSeries = pd.Series | Mapping[int, float] | Source
Yearly = OneSeries | Mapping[str, OneSeries] | None

SERIES = ("catch", "index", "index_se", "mean_length", "male_share")
_LARGEST_ERROR = 2  # of a logarithm; more suggests a percentage, or the index's own unit


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class StockData:
    """The observations of one stock. Each part is optional.

    A missing value is NaN or an absent year. A catch of 0 means that there was no fishing.

    Args:
        lengths: from `read_lengths`. Those from several files are a dict by fleet or by sex.
        catch: a Series indexed by year, in weight unless the model is told otherwise. For several
            fleets, a dict of Series by name, or a DataFrame indexed by year.
        index: of abundance, in any unit, and in the same forms.
        index_se: standard errors of the index's logarithm, in the same form as `index`.
        mean_length: for LIME, by year, in the unit of the life history.
        male_share: for `CatchAtLength`, by year, the males' share of the number landed.

    Example:
        >>> jf.StockData(catch=pd.Series({2020: 410.0, 2021: 385.0})).years.tolist()
        [2020, 2021]
    """

    lengths: Any = None
    catch: Any = None
    index: Any = None
    index_se: Any = None
    mean_length: Any = None
    male_share: Any = None

    def __init__(
        self,
        lengths: LengthSource | Mapping[str, LengthSource] | None = None,
        catch: Yearly = None,
        index: Yearly = None,
        index_se: Yearly = None,
        mean_length: Yearly = None,
        male_share: Yearly = None,
    ) -> None:
        object.__setattr__(self, "lengths", None if lengths is None else _as_lengths(lengths))
        for name, part in zip(
            SERIES, (catch, index, index_se, mean_length, male_share), strict=True
        ):
            object.__setattr__(self, name, None if part is None else checked_part(name, part))
        self._check_errors()
        self._check_shares_and_means()
        spans = self._spans()
        if spans and np.ptp(list(spans.values())) >= MAX_YEARS:
            listed = "; ".join(f"{name} {first} to {last}" for name, (first, last) in spans.items())
            raise InputError(
                f"The data span more than {MAX_YEARS} years ({listed}). Look for a mistyped "
                "year, and label every series with the same calendar years."
            )

    def __str__(self) -> str:
        lines = [] if self.lengths is None else [repr(self.lengths), *self._account("lengths")]
        for kind in SERIES:
            for name, series in self._named(kind).items():
                known = series.dropna() if series.count() else series
                title = _title(kind.removesuffix("_se"), name).replace("_", " ", kind != "index_se")
                title = (
                    f"Errors of the {title}" if kind == "index_se" else title[0].upper() + title[1:]
                )
                lines.append(
                    f"{title} for {series.count()} of the years {known.index[0]} to "
                    f"{known.index[-1]}, from {series.min():,.6g} to {series.max():,.6g}"
                )
            lines += self._account(kind)
        return "\n".join(lines)

    @property
    def accounts(self) -> dict[str, list[Account]]:
        """By part, how each of its sources was read. Printing the data shows them."""
        found = {} if self.lengths is None else {"lengths": list(self.lengths.accounts)}
        return found | {n: accounts_of(x) for n in SERIES if (x := getattr(self, n)) is not None}

    @property
    def _doubts(self) -> list[str]:
        """About the series. Those about the lengths depend on the model, which passes them on."""
        series = [accounts for kind, accounts in self.accounts.items() if kind in SERIES]
        return [text for accounts in series for each in accounts for text in each.warnings]

    def _account(self, kind: str) -> list[str]:
        return [f"  {line}" for each in self.accounts.get(kind, ()) for line in each.lines()]

    @property
    def years(self) -> np.ndarray:
        """From the first to the last row of any input, empty rows included."""
        ends = [year for span in self._spans().values() for year in span]
        return np.arange(min(ends), max(ends) + 1) if ends else np.zeros(0, int)

    def _named(self, kind: str) -> dict[str, pd.Series]:
        """A lone series is named for its kind."""
        given = getattr(self, kind)
        if isinstance(given, pd.DataFrame):
            return {str(name): series for name, series in given.items()}
        return {} if given is None else {kind.removesuffix("_se"): given}

    def _only(self, kind: str, model: str) -> pd.Series | None:
        if len(named := self._named(kind)) > 1:
            raise InputError(
                f"{model} takes one {kind} series, but there are several: {', '.join(named)}. "
                f"Give {'their sum' if kind == 'catch' else 'one of them'}."
            )
        return next(iter(named.values()), None)

    def _unused(self, model: str, *used: str) -> list[Message]:
        given = [name for name in ("lengths", *SERIES) if getattr(self, name) is not None]
        unused = " and ".join(name for name in given if name not in used)
        return (
            [
                Message.caution(
                    "data_unused", f"{model} has no use for the {unused}, which it leaves out."
                )
            ]
            if unused
            else []
        )

    def _until(self, year: int, later_catch: float | None) -> "StockData":
        """The same years, with nothing observed after `year`. None keeps the catch."""
        masked: dict[str, Any] = {}
        for kind in SERIES:
            series, later = getattr(self, kind), later_catch if kind == "catch" else np.nan
            if series is not None and later is not None:
                masked[kind] = series.copy()
                masked[kind].loc[series.index > year] = later
        if self.lengths is not None:
            tallies = self.lengths.tallies * (self.lengths.years <= year)[:, None]
            masked["lengths"] = dataclasses.replace(self.lengths, tallies=tallies)
        return self._with(**masked)

    def _since(self, year: int) -> "StockData":
        """Without the earlier years."""
        series = {kind: x.loc[year:] for kind in SERIES if (x := getattr(self, kind)) is not None}
        kept: Record = {kind: x if len(x) else None for kind, x in series.items()}
        if self.lengths is not None:
            kept["lengths"] = self.lengths._placed(self.lengths.years[self.lengths.years >= year])
        return self._with(**kept)

    def _with(self, **parts: object) -> "StockData":
        """With parts that need no checking, which would take longer than a fit."""
        changed = copy.copy(self)
        vars(changed).update(parts)
        return changed

    def _require_index_above_zero(self) -> None:
        """Refuse what the ICES rules can take, but no model's likelihood can."""
        for name, index in self._named("index").items():
            if (index == 0).any():
                raise InputError(
                    f"The {_title('index', name)} is 0 in {index.idxmin()}, which a lognormal "
                    "error cannot give. Enter the least value that could have been detected. "
                    "Leave the year empty only if there was no survey."
                )

    def _check_shares_and_means(self) -> None:
        for shares in self._named("male_share").values():
            if (shares > 1).any():
                raise InputError(
                    f"male_share is {shares.max():g} in {shares.idxmax()}. Give a fraction: 0.6 "
                    "for 60%."
                )
        for means in self._named("mean_length").values():
            if (means == 0).any():
                raise InputError(f"mean_length is 0 in {means.idxmin()}. Leave that year empty.")

    def _check_errors(self) -> None:
        indices = self._named("index")
        for name, errors in self._named("index_se").items():
            if name not in indices:
                raise InputError(
                    f"index_se has '{name}', but there is no such index. Give index_se in the "
                    f"same form as index, with the same names ({', '.join(indices) or 'none'})."
                )
            errors = errors.reindex(indices[name].dropna().index)
            if len(errors) > 1 and errors.equals(indices[name].dropna()):
                raise InputError(
                    f"The standard errors of the {_title('index', name)} are its own values. Give "
                    "index_se a file of its own, or name its columns."
                )
            if not (usable := errors < _LARGEST_ERROR).all():
                raise InputError(
                    f"The standard error of the {_title('index', name)} is "
                    f"{errors[~usable].iloc[0]:g} in {usable.idxmin()}. Give one for each value, "
                    "on the log scale: about the standard error over the value, as in 0.2."
                )

    def _spans(self) -> dict[str, tuple[int, int]]:
        years = {n: getattr(self, n).index for n in SERIES if getattr(self, n) is not None}
        years |= {} if self.lengths is None else {"lengths": self.lengths.years}
        return {name: (int(y[0]), int(y[-1])) for name, y in years.items() if name != "index_se"}


def _as_lengths(given: Any) -> Lengths:
    if isinstance(given, Mapping):
        names = require_list("lengths", list(given))
        return combined({str(name): _as_lengths(given[name]) for name in names})
    return given if isinstance(given, Lengths) else read_lengths(given)


def _title(kind: str, name: str) -> str:
    return kind if name == kind else f"{kind} '{name}'"
