"""The likelihood of aged and measured fish under von Bertalanffy's curve.

For sex s, age a and length bin j:

    L[s, a]    = L∞[s] (1 − exp(−k[s] (a − t0[s])))
    P[s, a, j] = the chance of bin j, for normal lengths with mean L[s, a] and sd CV[s] L[s, a]

If the fish are a random sample, each one's length given its age has the chance P. If they were
chosen by their length, the small and the large are too common at every age, which distorts the
curve. Where a random sample of lengths is at hand, `sampling.reweighted` undoes that. Otherwise the
fit rests on each fish's age given its length, which is still random (Piner et al. 2016):

    Q[s, a, j] ∝ N[a] P[s, a, j],    where log N[a] = c log(a + 1) − Z a

N is the number alive at each age. Z is their rate of decline, and c allows for young fish that are
not yet on the fishing grounds. Fish of unknown sex are an even mixture of the sexes.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfish.biology.growth import age_length_key, length_at_age
from jaxfish.inference.model.parameters import Parameters

_LEAST_CHANCE = 1e-100  # so that a mistyped fish leaves the likelihood finite


class Arrays(NamedTuple):
    """Ages and bins are padded at the end. A group is the females, the males, or the rest."""

    counts: Float[Array, "group age bin"]
    sexes: Float[Array, "group sex"]  # each one's share of a group
    ages: Float[Array, " age"]  # in years, when the fish were measured
    reported_ages: Float[Array, " year"]
    is_sampled: Bool[Array, " age"]  # whether a fish of that age could be in the data
    edges: Float[Array, " bin+1"]
    is_conditional: Bool[Array, ""]


def curves(p: Parameters) -> dict[str, Array]:
    logged = {name: jnp.exp(p[f"log_{name}"]) for name in ("linf", "k", "cv_length")}
    return logged | {"t0": p["t0"]}


def mean_lengths(p: Parameters, ages: Float[Array, " age"]) -> Float[Array, "sex age"]:
    def of_sex(values: dict[str, Array]) -> Array:
        curve: Any = SimpleNamespace(**values)
        return length_at_age(curve, ages)

    return jax.vmap(of_sex)(jax.tree.map(jnp.atleast_1d, curves(p)))


def nll(p: Parameters, arrays: Arrays) -> dict[str, Array]:
    means = mean_lengths(p, arrays.ages)
    sds = jnp.exp(p["log_cv_length"]).reshape(-1, 1) * means
    by_sex = jax.vmap(age_length_key, (0, 0, None))(means, sds, arrays.edges)
    of_length = jnp.tensordot(arrays.sexes, by_sex, 1) + _LEAST_CHANCE

    log_numbers = p["rise"] * jnp.log1p(arrays.ages) - p["decline"] * arrays.ages
    numbers = jax.nn.softmax(log_numbers, where=arrays.is_sampled)
    joint = numbers[None, :, None] * of_length
    of_age = joint / joint.sum(1, keepdims=True) + _LEAST_CHANCE

    chances = jnp.where(arrays.is_conditional, of_age, of_length)
    return {"fish": -(arrays.counts * jnp.log(chances)).sum()}


def derived(p: Parameters, arrays: Arrays) -> dict[str, Array]:
    natural = {name: value for name, value in curves(p).items() if name not in p}
    return natural | {"length_at_age": mean_lengths(p, arrays.reported_ages)}
