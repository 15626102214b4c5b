"""An assessment in plain words."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from jaxfish.assessment.belief import Belief
from jaxfish.assessment.calibration import calibration
from jaxfish.assessment.choice import LENGTHS, WHOLE_CATCH
from jaxfish.assessment.evidence import UNFISHED, Evidence
from jaxfish.assessment.members import Members
from jaxfish.errors import Message
from jaxfish.inference.distributions.priors import LogNormal

TRAITS = {
    "m": "natural mortality",
    "linf": "asymptotic length",
    "k": "growth rate",
    "l50": "length at maturity",
    "cv_length": "spread of length at age",
}
_LIKELY, _VERY_LIKELY = 0.75, 0.95
_DISAGREEMENT, _PRIOR_DECIDES, _FAR_FROM_PRIOR = 0.3, 0.5, 3.0
_FEW_FISH, _STALE_YEARS, _LARGE_SHARE = 200, 3, 0.3


def verdict(
    members: Members,
    evidence: Evidence,
    beliefs: Mapping[str, Belief],
    levels: tuple[float, float],
    in_doubt: bool,
) -> str:
    """`levels` are the target and the limit."""
    if not members.usable:
        return (
            "These data cannot say how the stock is doing: no model could be fitted to them. "
            "Check the warnings, the life history, and that the lengths are in its unit."
        )
    sentences = [*_status(_years(members)[-1], beliefs, *levels), *_grounds(members, evidence)]
    if in_doubt:
        sentences.insert(1, "That is in doubt, for the reason given in the first warning.")
    return " ".join([*sentences, _what_would_help(members)])


def doubts(members: Members, evidence: Evidence) -> Iterator[str]:
    """Those of LIME's warnings that bear on SPR, and what shows only beside the other model."""
    lime, posed = members.lime, members.lime._problem
    yield from (*posed.earlier_notes, *posed.notes)
    for warning in lime.warnings:
        if not members.usable or (warning.level == "grave" and warning.code != "vague_spr"):
            yield warning
    if not members.usable:
        return
    yield from _moved_traits(members)
    if both := _disagreement(members):
        yield (
            Message.caution(
                "models_disagree",
                f"The models disagree: for {both[0]}, LIME gives an SPR of {both[1]:.2f} and "
                f"LB-SPR {both[2]:.2f}. LB-SPR takes recruitment and fishing as steady, and the "
                "life history as exact. Check linf and m, and whether the gear misses large fish.",
            )
        )
    if evidence.prior_share > _PRIOR_DECIDES:
        yield (
            Message.caution(
                "prior_decides_spr",
                f"The prior on SPR, more than the data, decides the answer: it supplies "
                f"{evidence.prior_share:.0%} of the information on recent SPR. If you know more of "
                "the stock than that prior does, give your own.",
            )
        )
    if members.kind == WHOLE_CATCH and lime.model.life.steepness == 1:
        yield Message.note(
            "steepness_of_one",
            "The steepness is 1, so recruitment does not fall as the stock does, which flatters "
            "depletion and forecasts. Give a steepness in the life history.",
        )


def _status(year: int, beliefs: Mapping[str, Belief], target: float, limit: float) -> list[str]:
    spr = beliefs["spr"]
    biomass = f"Spawning biomass is {_about(beliefs['depletion'])} of its unfished level."
    if spr.median[-1] > UNFISHED:
        return [f"Nothing was caught in {year}, so SPR is 1. Judge by the biomass.", biomass]
    missed, breached = spr.below(target)[-1], spr.below(limit)[-1]
    if breached > _LIKELY:
        opening = f"Fishing is {_odds(breached)} too heavy, and beyond the limit."
    elif missed > _LIKELY:
        opening = f"Fishing is {_odds(missed)} heavier than the target allows."
    elif missed < 1 - _LIKELY:
        opening = f"Fishing is {_odds(1 - missed)} light enough to meet the target."
    else:
        opening = "These data cannot say whether fishing is light enough to meet the target."
    return [
        opening,
        f"In {year} the spawning potential ratio (SPR) was {_about(spr)}. The chance that it was "
        f"below the target of {target:g} is {_percent(missed)}, and below the limit of {limit:g}, "
        f"{_percent(breached)}.",
        biomass,
    ]


def _grounds(members: Members, evidence: Evidence) -> Iterator[str]:
    data = members.lime.data
    sampled = int(data.lengths.counts.any(1).sum())
    used = [f"{sampled} {'year' if sampled == 1 else 'years'} of lengths"]
    if data.index is not None:
        used.append("an index")
    if data.catch is not None:
        used.append("the whole catch history" if members.kind == WHOLE_CATCH else "recent catch")
    yield (
        f"This rests on {', '.join(used)} and the life history. The chances and the 95% ranges "
        "allow for doubt about natural mortality and growth, and for the error that this method "
        f"made on {calibration().stocks} fully assessed stocks."
    )
    if evidence.prior_share > _PRIOR_DECIDES:
        yield "The prior on SPR has more say in it than the data do."
    if _disagreement(members):
        yield "The two models behind it disagree."


def _what_would_help(members: Members) -> str:
    lengths, years = members.lime.data.lengths, _years(members)
    if lengths.counts.sum() < _FEW_FISH:
        return "Measuring more fish would help most."
    if years[-1] - lengths.years[lengths.counts.any(1)][-1] > _STALE_YEARS:
        return "A new sample of lengths would help most."
    if members.kind != WHOLE_CATCH:
        catch, name, label = "The catch", "spr", "SPR"
        if members.kind != LENGTHS:  # recent catch tells as much of SPR, but little of biomass
            catch, name, label = "The earlier catch", "depletion", "relative biomass"
        lines = calibration().lines
        now, then = (lines[kind][name].mean_error for kind in (members.kind, WHOLE_CATCH))
        return (
            f"{catch}, back to the start of fishing, would help most: on those stocks it cut the "
            f"mean error in {label} from {now:.2f} to {then:.2f}."
        )
    trait = max(members.explained, key=members.explained.__getitem__, default=None)
    if trait and members.explained[trait] > _LARGE_SHARE:
        return f"A better estimate of {TRAITS[trait]} for this stock would help most."
    if members.lime.data.index is None:
        return "An index of abundance would help most."
    return "The ages of the fish caught, for a full assessment, would help most."


def _moved_traits(members: Members) -> Iterator[Message]:
    for name, label in TRAITS.items():
        prior = members.lime.model.priors.get(name)
        if isinstance(prior, LogNormal):
            fitted = float(members.lime.estimate[name])
            if abs(math.log(fitted) - prior.meanlog) > _FAR_FROM_PRIOR * prior.sdlog:
                yield (Message.caution if name == "cv_length" else Message.grave)(
                    "trait_far_from_prior",
                    f"The data pull the {label} ({name}) from {math.exp(prior.meanlog):.3g} to "
                    f"{fitted:.3g}, further than its prior allows for. Check that value, and that "
                    "the lengths are measured as the life history's were.",
                )


def _disagreement(members: Members) -> tuple[int, float, float] | None:
    """The last year with lengths, and LIME's and LB-SPR's SPR in it, if those are far apart."""
    year, other = members.second_opinion.index[-1], members.second_opinion.iloc[-1]
    own = members.lime.estimate["spr"][np.searchsorted(_years(members), year)]
    return (int(year), own, other) if abs(own - other) > _DISAGREEMENT else None


def _years(members: Members) -> np.ndarray:
    return members.lime._problem.quantities["spr"].axes["year"]


def _about(belief: Belief) -> str:
    lower, upper = belief.interval()
    return f"about {belief.median[-1]:.2f} ({lower[-1]:.2f} to {upper[-1]:.2f})"


def _odds(probability: float) -> str:
    return "very probably" if probability > _VERY_LIKELY else "probably"


def _percent(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"
