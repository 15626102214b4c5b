"""A rough inverse Hessian, from which the search needs half as many steps.

It is Gauss and Newton's approximation for the terms that tie the states together: the walk in F,
the autocorrelation of recruitment, and the catch. Nothing in it affects where the optimum is.
"""

import numpy as np

from jaxfish.biology.life_history import LifeHistory
from jaxfish.inference.model.parameters import Block
from jaxfish.models.statespace.arrays import YEARS, Arrays
from jaxfish.models.statespace.equations import CATCH_SD, RHO

# The curvature that the samples and the priors typically add.
_USUAL = {
    "log_f": 1.0,
    "log_relative_recruitment": 4.0,
    "log_s50": 1e3,
    "log_s95_minus_s50": 30.0,
    "log_linf": 1e4,
    "log_m": 200.0,
}
_OTHERWISE = 500.0


def rough_inverse(life: LifeHistory, arrays: Arrays, block: Block) -> np.ndarray:
    slots = block.split(np.arange(block.size))
    f = np.eye(block.size)[slots["log_f"]]
    recruits = np.eye(block.size)[slots["log_relative_recruitment"]]
    identity = np.eye(YEARS)

    walk = arrays.walk
    steps = (identity - identity[walk.previous]) / walk.sd[:, None] @ f
    innovations = (identity - RHO * np.eye(YEARS, k=-1)) / arrays.recruitment_sd @ recruits
    catches = (f + _cohort_shares(life) @ recruits)[np.asarray(arrays.catch.values).any(0)]
    catches -= catches.sum(0) / max(len(catches), 1)  # their scale is no parameter
    jacobian = np.vstack([steps, innovations, catches / CATCH_SD])

    usual = np.concatenate([np.full(x.size, _USUAL.get(n, _OTHERWISE)) for n, x in slots.items()])
    free = np.ix_(block.free, block.free)
    inverse = np.diag(1 / usual)
    inverse[free] = np.linalg.inv((jacobian.T @ jacobian + np.diag(usual))[free])
    return inverse


def _cohort_shares(life: LifeHistory) -> np.ndarray:
    """Return the share of each year's catch that a cohort would make, under moderate fishing."""
    ages = np.arange(YEARS)
    caught = np.exp(-1.5 * life.m * ages) * np.expm1(-life.k * (ages + 0.5)) ** 4
    age = ages[:, None] - ages
    return np.where(age >= 0, caught[age] / caught.sum(), 0)
