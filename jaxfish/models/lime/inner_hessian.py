"""The gradient and Hessian of `equations.nll` in the random effects, by the chain rule.

Autodiff finds that Hessian by running the whole population once for each random effect. But the
data see the population only through each year's numbers at age. So each term is differentiated
in those, and `slopes.py` carries the result back to the years that made them.

This covers one fleet and one sex in yearly steps, as in the published and recommended models.
Any other is left to autodiff, against which this is tested.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.biology.cohorts import fraction_caught
from jaxfish.biology.recruitment import beverton_holt
from jaxfish.inference.distributions.mixtures import MOST_WEIGHTS
from jaxfish.inference.model.parameters import Parameters
from jaxfish.models.lime import equations
from jaxfish.models.lime.arrays import ModelArrays
from jaxfish.models.lime.equations import Constants, Stock
from jaxfish.models.lime.slopes import ByAge, ByYear, Cohorts, Derivatives, Slopes, both_ways

_RECRUITS, _FISHING = "log_relative_recruitment", "log_f"
# The fields of `ModelArrays` that these derivatives allow for, whatever their values. Any other
# that is in use leaves the model to autodiff, so a new option is right before it is listed here.
COVERED = frozenset(
    {
        *("life", "ages", "moments", "midpoints", "edges", "ends", "modelled", "informed", "early"),
        *("counts", "sampled", "max_sample_size", "catch", "catch_in_numbers", "indices"),
        *("index_se", "idle", "f_degrees", "curve", "rho", "lognormal_mean", "correlated"),
        *("whitening", "sigma_f", "sigma_catch", "sigma_index", "sigma_mean_length"),
        "sigma_mean_f",
    }
)

Pair = Float[Array, "2 year"]  # a term's first and second derivatives in a logarithm


def inner_derivatives(
    p: Parameters, constants: Constants, random: Sequence[str]
) -> Derivatives | None:
    """In the parameters named `random`, laid end to end; or None if the model is not covered."""
    if not _is_covered(constants, tuple(random)):
        return None
    inputs, stock = constants.inputs, equations.population(p, constants)
    cohorts = Cohorts.of(stock, inputs, f_is_random=_FISHING in random)
    lengths, catch = _Lengths.of(p, stock, constants), _Catch.of(stock)

    # The other terms see the logarithms of three weighted totals: catch, biomass and spawners.
    by_fish = catch.weights, stock.biology.weight, stock.biology.schedule.fecundity
    weights = jnp.stack(jnp.broadcast_arrays(*by_fish))
    weights /= (weights * stock.numbers[None, :, 0, 0]).sum(2, keepdims=True)
    of_catch, of_biomass, of_spawners, every, centre = cohorts.slopes(
        jnp.concatenate([weights, lengths.scale[None], (lengths.scale * lengths.centre)[None]])
    )
    if cohorts.f_slopes is not None:
        of_catch += catch.directly(stock, catch.by_f, cohorts.f_slopes)
    in_catch, in_biomass = _of_series(p, stock, inputs)
    in_spawners, recruitment = _of_recruitment(p, stock, inputs, cohorts.recruits, of_spawners)
    first, second = jnp.stack([in_catch, in_biomass, in_spawners], 1)[..., None]
    of_totals = jnp.stack([of_catch, of_biomass, of_spawners])

    by_numbers = lengths.by_numbers + (first * weights).sum(0)
    gradient, hessian = cohorts.derivatives(
        by_numbers, lengths.scale, lengths.by_pairs, inputs.sampled
    )
    hessian += both_ways(every.T @ centre) + recruitment.hessian
    hessian += jnp.tensordot((second - first) * of_totals, of_totals, ((0, 1), (0, 1)))
    if (f_slopes := cohorts.f_slopes) is None:
        return Derivatives(gradient + recruitment.gradient, hessian)

    gradient += in_catch[0] @ catch.directly(stock, catch.by_f, f_slopes)
    half = cohorts.slopes(catch.by_f) + catch.directly(stock, catch.by_f_twice, f_slopes) / 2
    hessian += both_ways(f_slopes.T @ (first[0] * half))
    years, walk = len(f_slopes), _of_walk(p, stock, inputs)
    curving = jnp.diag(gradient[:years])  # F itself curves in log F
    return Derivatives(
        gradient + recruitment.gradient + jnp.pad(walk.gradient, (0, years)),
        hessian + jnp.pad(walk.hessian + curving, (0, years)),
    )


def _is_covered(constants: Constants, random: tuple[str, ...]) -> bool:
    inputs, (_, sexes, ages, _) = constants.inputs, constants.biology.key.shape
    return (
        random in ((_RECRUITS,), (_FISHING, _RECRUITS))
        and all(value is None or name in COVERED for name, value in inputs._asdict().items())
        and len(inputs.counts) == inputs.steps == sexes == 1
        and not inputs.moments.size
        and ages <= MOST_WEIGHTS
    )


class _Lengths(NamedTuple):
    """The gradient of a year's term in its numbers at age; and its Hessian, whose element a, b is
    scale[a] scale[b] (by_pairs[a, b] + centre[a] + centre[b]).
    """

    by_numbers: ByAge
    scale: ByAge
    centre: ByAge  # more fish of one age take from the share of every other
    by_pairs: Float[Array, "sample age age"]

    @classmethod
    def of(cls, p: Parameters, stock: Stock, constants: Constants) -> "_Lengths":
        inputs, counts, sample = constants.inputs, constants.counts[0, 0], stock.biology.sample
        assert sample is not None
        numbers = equations.in_sampled_years(stock.numbers[:, 0, 0], inputs)
        selectivity = stock.selectivity.reshape(1, -1)
        by_bin, total = equations.kernel_by_bin(p, constants.counts.sum(-1))
        each_fish, total = selectivity / (numbers @ selectivity.T), total.reshape(-1, 1)
        shares = each_fish * numbers

        expected, slope = total * shares @ sample.key, _slope(lambda x: -by_bin(x, counts))
        first, second = jax.jvp(slope, (expected,), (jnp.ones_like(expected),))
        by_share, leaning = first @ sample.key.T, second * expected @ sample.key.T
        by_share -= (by_share * shares).sum(1, keepdims=True)
        centre = ((leaning * shares).sum(1, keepdims=True) / 2 - leaning - by_share) / total
        parts = [total * each_fish * by_share, total * each_fish, centre]
        if inputs.sampled is not None:
            parts = [inputs.sampled.T @ part for part in parts]
        by_numbers, scale, centre = parts
        return cls(by_numbers, scale, centre, jnp.tensordot(second, sample.pairs, 1))


class _Catch(NamedTuple):
    """Each fish's share of its year's catch, and how F moves the weight that it yields."""

    weights: ByAge
    by_f: ByAge
    by_f_twice: ByAge

    @classmethod
    def of(cls, stock: Stock) -> "_Catch":
        def landed(f: ByYear) -> ByAge:
            fishing, rates = jnp.outer(f, stock.selectivity), stock.biology.schedule
            return rates.landed_weight * fraction_caught(fishing, rates.natural_mortality + fishing)

        f = stock.f[0]
        total = (landed(f) * stock.numbers[:, 0, 0]).sum(1, keepdims=True)
        return cls(*(x(f) / total for x in (landed, _slope(landed), _slope(_slope(landed)))))

    @staticmethod
    def directly(stock: Stock, weights: ByAge, f_slopes: Slopes) -> Slopes:
        """What a year's F does to a total, at the same numbers."""
        return (weights * stock.numbers[:, 0, 0]).sum(1, keepdims=True) * f_slopes


def _of_series(p: Parameters, stock: Stock, inputs: ModelArrays) -> tuple[Pair, Pair]:
    """The catch's term, in log catch; and the indices', in log biomass."""

    def lognormal(observed: Array, predicted: Array, sd: Array) -> Pair:
        precision = (observed > 0) / sd**2
        error = predicted - jnp.log(jnp.where(observed > 0, observed, 1))
        return jnp.stack([precision * error, precision]).sum(1)

    log_catch = equations.predicted_log_catch(p, stock, inputs)
    log_index = equations.predicted_log_index(p, stock)
    return (
        lognormal(inputs.catch, log_catch, equations.setting(p, "sigma_catch", inputs)),
        lognormal(inputs.indices, log_index, equations.index_error(p, inputs)),
    )


def _of_recruitment(
    p: Parameters, stock: Stock, inputs: ModelArrays, of_recruits: Slopes, of_spawners: Slopes
) -> tuple[Pair, Derivatives]:
    """The part that acts through the curvature of log spawners; and the rest."""
    steepness = stock.biology.schedule.steepness
    expected = beverton_holt(stock.depletion[:, -1], steepness)
    elasticity = 1 - expected * (5 * steepness - 1) / (4 * steepness)
    of_expected = jnp.pad((elasticity[:, None] * of_spawners)[:-1], ((1, 0), (0, 0)))

    def scores(deviations: ByYear) -> ByYear:
        return equations.recruitment_scores(p, deviations, inputs)[0] * inputs.modelled

    found, pull_back = jax.vjp(scores, equations.recruitment_deviations(p, stock, inputs))
    (by_deviations,) = pull_back(found)
    slopes = jax.vmap(scores, 1, 1)(of_recruits - of_expected)
    first = -jnp.pad(by_deviations[1:], (0, 1)) * elasticity
    own = Derivatives(by_deviations @ of_recruits, slopes.T @ slopes)
    return jnp.stack([first, first * (elasticity - 1)]), own


def _of_walk(p: Parameters, stock: Stock, inputs: ModelArrays) -> Derivatives:
    """In log F alone."""
    slope = jax.grad(lambda x: -equations.fishing_density(p | {_FISHING: x}, stock, inputs))
    gradient, product = jax.linearize(slope, p[_FISHING].ravel())
    return Derivatives(gradient, jax.vmap(product)(jnp.eye(len(gradient))))


def _slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Of a function in which each value depends on one element of the argument."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
