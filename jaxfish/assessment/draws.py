"""LIME's parameters, drawn so that their SPR has the assessment's distribution and not LIME's."""

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish.assessment.belief import Belief
from jaxfish.assessment.evidence import UNFISHED
from jaxfish.errors import Message
from jaxfish.fitting import Fit
from jaxfish.inference.model.objective import Objective
from jaxfish.inference.model.problem import Problem
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.tasks import run_calls

Parameters = dict[str, np.ndarray]

_AT_ONCE, _CANDIDATES, _WIDER = 100, 3, 1.4


def matched_draws(
    lime: Fit, spr: Belief, noise: np.random.Generator, count: int
) -> tuple[Problem, Parameters, list[Message]]:
    """Candidates are spread along the direction in which the parameters vary with SPR, which is
    the likeliest way for the fit to be wrong. Then each wanted SPR takes the nearest of them."""
    problem, drawn, notes = lime._draw(noise, _CANDIDATES * count)
    year = int(np.flatnonzero(spr.median < UNFISHED)[-1])
    centre, spread = spr.centre[year], spr.spread[year]

    found = _logit_spr(problem.objective, drawn, year)
    found = np.where(np.isfinite(found), found, np.nanmedian(found))
    deviations = found - found.mean()
    moves = noise.normal(centre, _WIDER * spread, len(found)) - found
    candidates = {
        name: x
        + np.multiply.outer(moves, np.tensordot(deviations, x, 1) / (deviations @ deviations))
        for name, x in drawn.items()
    }
    found = _logit_spr(problem.objective, candidates, year)
    order = np.argsort(found)[: (~np.isnan(found)).sum()]
    halfway = (found[order[1:]] + found[order[:-1]]) / 2
    nearest = order[np.searchsorted(halfway, noise.normal(centre, spread, count))]
    return problem, {name: x[nearest] for name, x in candidates.items()}, notes


def _logit_spr(objective: Objective, parameters: Parameters, year: int) -> np.ndarray:
    chunks = (
        jax.tree.map(lambda x, i=first: x[i : i + _AT_ONCE], parameters)
        for first in range(0, len(parameters["log_r0"]), _AT_ONCE)
    )
    spr = np.concatenate(
        run_calls([Call(spr_of_draws, objective, chunk, often=True) for chunk in chunks])
    )
    return Belief.of("spr", spr[:, year], np.zeros(())).centre


def spr_of_draws(objective: Objective, parameters: dict[str, Array]) -> Float[Array, "draw year"]:
    objective, derived = objective.set_up(), objective.functions.derived
    assert derived is not None
    return lax.map(lambda p: derived(p, objective.data)["spr"], parameters)
