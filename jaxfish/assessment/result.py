"""`assess`, and what it returns."""

import dataclasses
import functools
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxfish.aliases import Parsed, Record
from jaxfish.assessment.belief import Belief
from jaxfish.assessment.calibration import calibration
from jaxfish.assessment.choice import choose
from jaxfish.assessment.draws import matched_draws
from jaxfish.assessment.evidence import evidence_of
from jaxfish.assessment.members import Members, fit_members
from jaxfish.assessment.verdict import doubts, verdict
from jaxfish.biology.life_history import LifeHistory, require_life
from jaxfish.data.stock import StockData
from jaxfish.errors import (
    InputError,
    Message,
    ranked,
    require_known,
    require_non_negative,
    require_number,
    require_year,
    warn,
)
from jaxfish.fitting import Fit
from jaxfish.inference.distributions.priors import Prior
from jaxfish.inference.model.problem import STORED, Problem, Request
from jaxfish.inference.model.quantities import locate
from jaxfish.inference.results.reported import ByName
from jaxfish.report.outputs import ResultOutputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxfish.report.page import Section


def assess(
    life: LifeHistory,
    data: StockData,
    *,
    catch_history: str = "partial",
    catch_units: str = "weight",
    target: float = 0.4,
    limit: float = 0.2,
    priors: Mapping[str, Prior | float | None] | None = None,
) -> "Assessment":
    """A stock's status from its lengths, and any catch and index.

    The models are chosen from the data, and the intervals include their measured error on fully
    assessed stocks. Both may improve between releases.

    Args:
        catch_history: "complete" if the catch goes back to the start of fishing.
        catch_units: whether catch is in "weight" or "numbers".
        target, limit: the SPR to aim for, and the SPR to stay above.
        priors: in place of the defaults, for any of m, linf, k, l50, cv_length, s50,
            s95_minus_s50 and spr. None takes a value of the life history as exact.

    Returns:
        An `Assessment`, whose `verdict` gives the status in words.

    Example:
        >>> result = jf.assess(life, jf.StockData(lengths=lengths))
        >>> sorted(result.fits)
        ['lbspr', 'lime']
    """
    require_life(life)
    levels = require_number("target", target), require_number("limit", limit)
    if not 0 < levels[1] <= levels[0] < 1:
        raise InputError(
            f"The target is {target:g} and the limit {limit:g}. Give each as an SPR between 0 and "
            "1, such as 0.4 and 0.2, with the limit no higher than the target."
        )
    members = fit_members(choose(life, data, catch_history, catch_units, priors))
    result = Assessment(members, data, *levels)
    warn(note for note in result.warnings if note not in (*data.lengths.notes, *data._doubts))
    return result


class Assessment(ResultOutputs):
    """What `assess` concludes, of "spr" and "depletion".

    Attributes:
        verdict: the status in a few plain sentences.
        fits: the ordinary fits behind it, as "lime" and "lbspr". Their own intervals leave out
            the method's error.
        converged: false if no model could be fitted. The numbers are then NaN.
        warnings, notes, estimate, se: as for a `Fit`.
        target, limit, data: as they were given.

    Example:
        >>> result = jf.assess(life, jf.StockData(lengths=lengths))
        >>> print(f"{result.probability('spr', below=0.4):.0%}")
        58%
    """

    _copies_in_drawing = 9  # each draw is chosen from three candidates
    _saved = (
        *ResultOutputs._saved,
        "verdict",
        "target",
        "limit",
        "_kind",
        "_explained",
        "_normals",
    )

    def __init__(self, members: Members, data: StockData, target: float, limit: float) -> None:
        self.fits = {"lime": members.lime, "lbspr": members.lbspr}
        self.target, self.limit, self.converged = target, limit, members.usable
        self._kind, self._explained = members.kind, members.explained
        evidence, lines = evidence_of(members), calibration().lines[members.kind]
        beliefs = {
            n: lines[n].corrected(raw, evidence.weight) for n, raw in evidence.beliefs.items()
        }
        self._normals = {
            name: np.where(self.converged, [belief.centre, belief.spread], np.nan)
            for name, belief in beliefs.items()
        }
        self.estimate = ByName({name: self._belief(name).median for name in beliefs})
        self.se = ByName({name: self._belief(name).se for name in beliefs})
        self.warnings, self.notes = ranked([*members.notes, *doubts(members, evidence)])
        in_doubt = any(warning.level == "grave" for warning in self.warnings)
        self.verdict = verdict(members, evidence, beliefs, (target, limit), in_doubt)
        self._problem = self._described(data)

    def table(self, name: str) -> pd.DataFrame:
        """By `year`: the median as `estimate`, and the 95% `lower` and `upper`."""
        if name not in self.estimate and name in self.fits["lime"].estimate:
            raise InputError(
                f'An assessment has "spr" and "depletion". For {name}, whose error on real stocks '
                f'is not measured, use result.fits["lime"].table("{name}").'
            )
        return super().table(name).drop(columns="se")

    def probability(self, name: str, *, below: float, year: int | None = None) -> float:
        """That "spr" or "depletion" is below a value; in the last year, unless another is given."""
        require_known("quantity", [name], self.estimate)
        label = name if year is None else f"{name}[{require_year('year', year)}]"
        _, index = locate(self._problem.quantities, label)
        if (below := require_non_negative("below", below)) > 2:
            raise InputError(f"below is {below:g}. Give it as a fraction: 0.4 for 40%.")
        return float(self._belief(name).below(below)[index])

    def summary(self) -> str:
        """The verdict, the last year's numbers, and any warnings."""
        return self._text()

    def plot(self, kind: str = "overview", **options: Any) -> "Figure":
        """A Matplotlib figure.

        Args:
            kind: "overview", the status by year; "models", each model's SPR; "biology", the
                lengths under growth, maturity and selectivity; or "lengths", LIME's fit to them.
        """
        from jaxfish.assessment.pages import KINDS  # Matplotlib is slow to import

        require_known("figure", [kind], KINDS)
        return KINDS[kind](self, **options)

    def _sections(self, diagnostics: bool) -> list["Section"]:
        from jaxfish.assessment.pages import sections

        return sections(self, diagnostics)

    def _described(self, data: StockData) -> Problem:
        lime = self.fits["lime"]._problem
        quantities = {
            "spr": dataclasses.replace(lime.quantities["spr"], target=self.target),
            "depletion": lime.quantities["depletion"],
        }
        assumptions = {"target": self.target, "limit": self.limit, **lime.assumptions}
        names = list(quantities)
        request = Request(None, data)
        return Problem(
            "assess", STORED, None, {}, quantities, names, names, assumptions, request=request
        )

    def _belief(self, name: str) -> Belief:
        return Belief(name, *self._normals[name])

    def _interval(self, name: str, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        return self._belief(name).interval(level)

    def _columns(self, name: str) -> dict[str, np.ndarray]:
        lower, upper = self._interval(name)
        return {
            "estimate": self.estimate[name],
            "se": self.se[name],
            "lower": lower,
            "upper": upper,
        }

    def _status(self) -> str:
        return f"from {self._kind}"

    def _opening(self) -> str:
        return textwrap.fill(self.verdict, 100)

    def _details(self) -> Record:
        levels = {"target": self.target, "limit": self.limit}
        chances = {f"below_{n}": self.probability("spr", below=x) for n, x in levels.items()}
        return {**levels, **chances}

    @functools.cached_property
    def _compilable_problem(self) -> Problem:
        return self.fits["lime"]._compilable_problem

    def _draw(
        self, noise: np.random.Generator, count: int
    ) -> tuple[Problem, dict[str, np.ndarray], list[Message]]:
        if not self.converged:
            raise InputError(f"There is nothing to forecast from. {self.verdict}")
        return matched_draws(self.fits["lime"], self._belief("spr"), noise, count)

    def _stored(self) -> Record:
        return super()._stored() | {"fits": {n: fit._stored() for n, fit in self.fits.items()}}

    @classmethod
    def _restored(cls, stored: Parsed) -> Self:
        result = super()._restored(stored)
        result.fits = {name: Fit._restored(each) for name, each in stored["fits"].items()}
        return result
