"""What the fitted models say together, before it is corrected by their record."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfish.assessment.belief import SCALES, Belief, expit, logit
from jaxfish.assessment.choice import LBSPR_WEIGHT, USUAL_STATUS
from jaxfish.assessment.members import Members
from jaxfish.inference.distributions.priors import Prior
from jaxfish.inference.runtime.kernels import Call

_LBSPR_RANGE = (0.02, 0.95)  # it often runs to 1, where the logit has no end
_HALF_WEIGHT_FISH, _RECENT_SAMPLES = 30, 5
UNFISHED = 1 - 1e-6


class Evidence(NamedTuple):
    beliefs: dict[str, Belief]
    prior_share: float  # of the precision of recent SPR
    weight: float  # the data's share of that precision, over their share under the usual prior


def evidence_of(members: Members) -> Evidence:
    lime = members.lime
    beliefs = {name: Belief.of(name, lime.estimate[name], lime.se[name]) for name in SCALES}
    recent = Belief.of("spr", lime.estimate["recent_spr"], lime.se["recent_spr"])
    own, usual = (_precision(prior, recent) for prior in (lime.model.priors["spr"], USUAL_STATUS))
    of_data = max(recent.spread**-2.0 - own, 0)
    weight = float(np.minimum((of_data + usual) / (of_data + own), 1))
    pull = weight * LBSPR_WEIGHT[members.kind] * _towards_lbspr(members, beliefs["spr"])
    beliefs["spr"] = beliefs["spr"]._replace(centre=beliefs["spr"].centre + pull)
    return Evidence(beliefs, float(own / (of_data + own)), weight)


def _towards_lbspr(members: Members, spr: Belief) -> np.ndarray:
    """How far LB-SPR lies from LIME; less if it has few fish, as it has no prior to steady it."""
    other = members.second_opinion
    years, sampled = members.lime.table("spr")["year"].to_numpy(), other.index.to_numpy()
    rows = np.searchsorted(years, sampled)
    gaps = logit(other.to_numpy().clip(*_LBSPR_RANGE)) - spr.centre[rows]
    usable = np.isfinite(gaps) & (spr.median[rows] < UNFISHED)
    if not usable.any():
        return np.zeros(len(years))
    sizes = members.lbspr.data.lengths.counts.sum(1)
    fish = sizes[sizes > 0][-_RECENT_SAMPLES:].sum()
    return fish / (fish + _HALF_WEIGHT_FISH) * np.interp(years, sampled[usable], gaps[usable])


def _precision(prior: Prior, at: Belief, step: float = 0.01) -> float:
    """The curvature of a prior on SPR, as a density of the logit."""
    spr = expit(at.centre + np.array([-step, 0, step]))
    density = Call(_log_density, [prior], spr).run() + np.log(spr * (1 - spr))
    return float(np.maximum(-np.diff(density, 2)[0] / step**2, 0))


def _log_density(priors: list[Prior], spr: Array) -> Array:
    """As a kernel, which is stored. JAX would compile each operation anew in every process."""
    return priors[0].logpdf(spr)
