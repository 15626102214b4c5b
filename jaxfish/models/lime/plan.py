"""How LIME's numbers reach its arrays, and the starting values that it reads from them."""

import math

import equinox as eqx
import numpy as np

from jaxfish.aliases import Keywords, from_numpy
from jaxfish.inference.backends import Array, constant, namespace, stacked
from jaxfish.inference.model.parameters import Parameter, pad, round_up
from jaxfish.models.common.lengths import LARGEST, MAX_F
from jaxfish.models.common.plan import ArrayPlan, Sizes
from jaxfish.models.common.selectivity import NO_DOME, Domed, Known, Logistic, Selectivity
from jaxfish.models.lime.arrays import ModelArrays
from jaxfish.models.lime.options import ERRORS, Options

_OPTIONAL = ("max_sample_size", "outliers", "f_degrees", "rho")  # None in the arrays when off
_S50_QUANTILE = 0.15  # of the lengths, where S50 starts
_SPREAD = 0.3  # the start of (S95 − S50) / S50
_HEAVY_YEARS = 10
_ROOM = 2.0
_FEW_SAMPLES = 20  # with more, it does not pay to pick out the years that have them


class LIMEPlan(ArrayPlan):
    fleets: tuple[str, ...] = eqx.field(static=True)
    prior_linf: float | None  # a typical value, if L∞ is estimated

    def assume(self, model: Options, arrays: ModelArrays) -> ModelArrays:
        in_use = [name for name in _OPTIONAL if getattr(arrays, name) is not None]
        numbers: Keywords = {name: getattr(model, name) for name in (*ERRORS, *in_use)}
        shares = model.fleet_shares
        return arrays._replace(
            life=model.life.traits(),
            male=model.life._sexes[1].traits() if model.life.male else None,
            fleet_shares=stacked([shares[fleet] for fleet in self.fleets]) if shares else None,
            curve=self._curve(model, np.asarray(arrays.midpoints)),
            **numbers,
        )

    def starts(self, arrays: ModelArrays) -> dict[str, Parameter]:
        known = constant(arrays)  # no estimate depends on where its search began
        xp = namespace(self, known)
        f = xp.minimum(known.life.m, MAX_F / 2)
        s50 = self._first_s50(known)
        log_r0, log_q = _scales(known, f, s50.mean())
        fleets = len(arrays.counts) if arrays.fleet_shares is None else 1
        return {
            "log_f": Parameter(xp.log(f / fleets), upper=self._highest_log_f(arrays)),
            **known.curve.parameters(s50, _SPREAD, self._highest_s50(arrays)),
            "log_r0": Parameter(log_r0),
            "log_q": Parameter(log_q),
        }

    def sizes(self, arrays: ModelArrays) -> Sizes:
        return {
            "age": arrays.life.max_age * arrays.steps + 1,
            "bin": round_up(len(np.unique(arrays.midpoints)), 8),
            "sample": max(int(arrays.counts.any((0, 1, 3)).sum()), 1),
        }

    def work(self, sizes: Sizes) -> float:
        """The population's share goes as the ages, and the lengths' as the size of their key."""
        return sizes["age"] * (1 + sizes["sample"] * sizes["bin"] / 800)

    def resized(self, arrays: ModelArrays, sizes: Sizes) -> ModelArrays:
        def stretched(array: Array, size: int) -> Array:
            """Cut the last axis, or repeat its last element."""
            return array[..., np.arange(size).clip(max=array.shape[-1] - 1)]

        bins = sizes["bin"]
        counts = np.asarray(arrays.counts[..., :bins])
        years = len(arrays.modelled)
        sampled_first = np.argsort(~counts.any((0, 1, 3)), kind="stable")
        picked = np.eye(years)[sampled_first[: sizes["sample"]]]
        curve = arrays.curve
        if isinstance(curve, Known):
            curve = Known(curve.estimated, stretched(curve.values, bins))
        changed: Keywords = {
            "ages": np.arange(sizes["age"], dtype=float),
            "midpoints": stretched(arrays.midpoints, bins),
            "edges": stretched(arrays.edges, bins + 1),
            "counts": pad(counts, (*counts.shape[:-1], bins), 0),
            "sampled": picked if len(picked) <= _FEW_SAMPLES else None,
            "curve": curve,
        }
        return arrays._replace(**changed)

    def _curve(self, model: Options, midpoints: np.ndarray) -> Selectivity:
        curve: Selectivity = Logistic()
        if model.dome_sd is not None:
            widths = [model._of_fleet("dome_sd", fleet) for fleet in self.fleets]
            widths = stacked([NO_DOME if width is None else width for width in widths])
            curve = from_numpy(Domed, curve, widths, "dome_sd" in model._estimated)
        given = [model._of_fleet("selectivity", fleet) for fleet in self.fleets]
        if any(given):
            values = [np.interp(midpoints, [*c], [*c.values()]) if c else -midpoints for c in given]
            curve = from_numpy(Known, curve, np.array(values))
        return curve

    def _highest_log_f(self, arrays: ModelArrays) -> float:
        is_penalised = arrays.idle is None
        return math.log(MAX_F) if is_penalised else math.inf

    def _highest_s50(self, arrays: ModelArrays) -> Array:
        """Return L∞. If that is estimated, the bound leaves it room to rise."""
        xp = namespace(self, arrays.life, arrays.male)
        highest = xp.maximum(arrays.life.linf, (arrays.male or arrays.life).linf)
        if self.prior_linf is None:
            return highest
        return xp.maximum(LARGEST * xp.maximum(highest, self.prior_linf), arrays.midpoints[-1])

    def _first_s50(self, arrays: ModelArrays) -> Array:
        """Return a low quantile of each fleet's lengths, or of all fleets' if it has none."""
        xp = namespace(self, arrays)
        linf = xp.maximum(arrays.life.linf, 0 if self.prior_linf is None else self.prior_linf)
        cumulative = arrays.counts.sum((1, 2)).cumsum(1)
        cumulative = xp.where(cumulative[:, -1:] > 0, cumulative, cumulative.sum(0, keepdims=True))
        below = (cumulative < _S50_QUANTILE * cumulative[:, -1:]).sum(1)
        return xp.clip(xp.asarray(arrays.midpoints)[below], 0.05 * linf, 0.9 * linf)


def _scales(arrays: ModelArrays, f: Array, s50: Array) -> tuple[Array, Array]:
    """Return a rough log R0 and log q, which follow any change in the units of catch and index."""
    xp = namespace(arrays, f, s50)
    life = arrays.life
    is_padding = xp.diff(arrays.midpoints, prepend=0) == 0
    counts = arrays.counts.sum((0, 1, 2)) + 1e-9 * ~is_padding
    fish_weight = life.weight_a * arrays.midpoints**life.weight_b @ counts / counts.sum()
    reaching_s50 = xp.maximum(1 - s50 / life.linf, 0.1) ** xp.minimum(life.m / life.k, 5)
    vulnerable = reaching_s50 / (life.m + f)  # numbers per recruit

    def mean_log_ratio(observed: Array, predicted: Array) -> Array:
        seen = observed > 0
        return xp.log(xp.where(seen, observed / predicted, 1)).sum(-1) / seen.sum(-1).clip(min=1)

    per_recruit = f * vulnerable * xp.where(arrays.catch_in_numbers, 1, fish_weight)
    catch = arrays.catch.sum(0)
    if arrays.history is not None:  # the stock has to start large enough for its heaviest years
        catch = _ROOM * xp.sort(catch)[-_HEAVY_YEARS:]
    log_r0 = mean_log_ratio(catch, per_recruit)
    return log_r0, mean_log_ratio(arrays.indices, xp.exp(log_r0) * vulnerable * fish_weight)
