"""An assessment in plain words."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxfish.assessment.belief import Belief
from jaxfish.assessment.calibration import (
    EVERYTHING,
    FEW_FISH,
    LENGTHS,
    RECENT_CATCH,
    WHOLE_CATCH,
    Calibration,
)
from jaxfish.assessment.doubts import ALSO_DOUBTFUL, HEADLINES
from jaxfish.assessment.evidence import Evidence
from jaxfish.errors import Message

UNFISHED = 1 - 1e-6
NOT_FITTED = (
    "These data cannot say how the stock is doing: the model could not be fitted to them. Check "
    "the warnings, the life history, and that the lengths are in its unit."
)
_LIKELY, _VERY_LIKELY = 0.75, 0.95
_SAFE_ENOUGH = 0.9  # calling an overfished stock healthy is the worse mistake, so it takes more
_FEW_FISH = 100
_REAL_GAIN = 0.01  # a smaller fall in the mean error is noise
# By kind of data, those that a user could go on to, and what each would take.
_CATCH = {
    RECENT_CATCH: "The recent catch and an index",
    WHOLE_CATCH: "The catch back to the start of fishing, and an index,",
}
_FLEETS = {EVERYTHING: "The whole catch by fleet, with surveys and ages,"}
_FURTHER = {
    FEW_FISH: {LENGTHS: "Measuring more fish"},
    LENGTHS: _CATCH | _FLEETS,
    RECENT_CATCH: {WHOLE_CATCH: "The earlier catch, back to the start of fishing,"} | _FLEETS,
    WHOLE_CATCH: _FLEETS,
    EVERYTHING: {},
}


def verdict(
    evidence: Evidence,
    beliefs: Mapping[str, Belief],
    levels: tuple[float, float],
    warnings: Sequence[Message],
    calibration: Calibration,
) -> str:
    """`levels` are the target and the limit."""
    doubt = _doubt(warnings)
    opening, *numbers = _status(
        int(evidence.problem.design.years[-1]), beliefs, levels, bool(doubt)
    )
    grounds = _data_used(evidence), _gear(evidence), *_steepness(warnings)
    return " ".join([opening, *doubt, *numbers, *grounds, *_record(evidence, calibration)])


def _doubt(warnings: Sequence[Message]) -> list[str]:
    """Return the sentence that names what puts the status in doubt, if anything does."""
    codes = [each.code for each in warnings if each.level == "grave" or each.code in ALSO_DOUBTFUL]
    named = list(dict.fromkeys(HEADLINES[code] for code in codes if code in HEADLINES))
    if not named:
        return ["That is in doubt, for the reason given in the first warning."] if codes else []
    others = ["the warnings give further reasons"] if set(codes) - set(HEADLINES) else []
    return [f"That is in doubt: {'; '.join(named + others)}."]


def _status(
    year: int, beliefs: Mapping[str, Belief], levels: tuple[float, float], in_doubt: bool
) -> list[str]:
    spr, (target, limit) = beliefs["spr"], levels
    biomass = f"Spawning biomass is {_about(beliefs['depletion'])} of its unfished level."
    if spr.median[-1] > UNFISHED:
        return [
            f"Nothing was caught in {year}, so SPR is 1 and only the biomass can be judged.",
            biomass,
        ]
    missed, breached = spr.below(target)[-1], spr.below(limit)[-1]
    if breached > _LIKELY:
        opening = f"Fishing is {_odds(breached)} too heavy, and beyond the limit."
    elif missed > _LIKELY:
        opening = f"Fishing is {_odds(missed)} heavier than the target allows."
    elif 1 - missed > _SAFE_ENOUGH and not in_doubt:
        opening = f"Fishing is {_odds(1 - missed)} light enough to meet the target."
    elif 1 - missed > _LIKELY:
        opening = "These data point to light fishing, but not surely enough to rely on."
    else:
        opening = "These data cannot say whether fishing is light enough to meet the target."
    return [
        opening,
        f"In {year} the spawning potential ratio (SPR) was {_about(spr)}. The chance that it was "
        f"below the target of {target:g} is {_percent(missed)}, and below the limit of {limit:g}, "
        f"{_percent(breached)}.",
        biomass,
    ]


def _data_used(evidence: Evidence) -> str:
    design, (model, data, *_) = evidence.problem.design, evidence.problem.request
    years, gears = int(design.measured.any((0, 2)).sum()), int(design.measured.any((1, 2)).sum())
    used = [f"{years} {'year' if years == 1 else 'years'} of lengths"]
    used[0] += f" from {gears} gears" if gears > 1 else ""
    if "ages" in evidence.problem.data_terms:
        used.append("ages")
    if indices := len(data._named("index")):
        used.append("an index" if indices == 1 else f"{indices} indices")
    if design.has_catch:
        used.append(
            "the whole catch history" if model.catch_history == "complete" else "recent catch"
        )
    return f"This rests on {', '.join(used)} and the life history."


def _gear(evidence: Evidence) -> str:
    problem = evidence.problem
    flat = problem.design.flat_shares(problem.data.gears)
    if not flat.any():
        return "It takes the shape of the gear's selectivity to be as you gave it."
    gear = "the gear" if np.isclose(flat.sum(), 1) else "any gear that you did not describe"
    return (
        f"It assumes that {gear} catches large fish fully, and so reads a lack of them as heavy "
        "fishing, which may be wrong for a gillnet or a trap."
    )


def _steepness(warnings: Sequence[Message]) -> Iterator[str]:
    if any(each.code == "steepness_of_one" for each in warnings):
        yield "It also rests on the default steepness of 1, and a usual one would change it."


def _record(evidence: Evidence, calibration: Calibration) -> Iterator[str]:
    """Quote only what was measured on stocks that played no part in tuning."""
    kind, scores = evidence.kind, calibration.scores
    if kind == LENGTHS and evidence.problem.design.measured.sum() < _FEW_FISH:
        kind = FEW_FISH
    score = scores[kind]
    yield (
        "The chances and the 95% ranges include the method's error on fully assessed stocks, whose "
        f"life histories were well known. In {calibration.windows_set_aside} cases that were kept "
        f"out of its tuning, such data gave SPR with a mean error of {score.mean_error:.2f}, "
        f"against {score.guess_error:.2f} for always guessing 0.5, and a Brier score of "
        f"{score.brier:.2f}, against 0.25 for a coin."
    )
    for other, name in _FURTHER[kind].items():
        if scores[other].mean_error < score.mean_error - _REAL_GAIN:
            yield f"{name} would help: there the error was then {scores[other].mean_error:.2f}."
            return


def _about(belief: Belief) -> str:
    lower, upper = belief.interval()
    return f"about {belief.median[-1]:.2f} ({lower[-1]:.2f} to {upper[-1]:.2f})"


def _odds(probability: float) -> str:
    return "very probably" if probability > _VERY_LIKELY else "probably"


def _percent(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"
