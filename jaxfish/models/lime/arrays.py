"""Between LIME's observations and the padded arrays that its kernels take."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfish.data.stock import StockData
from jaxfish.inference.parameters import corner, pad, round_up
from jaxfish.models.lengths import end_bins, open_ended_bins, with_counts
from jaxfish.models.lime.dynamics import Inputs
from jaxfish.models.lime.observations import Observations
from jaxfish.models.lime.options import ERRORS, Options

_MOMENTS = 6  # at which a step is sampled throughout
_NO_DOME = 1e9


def inputs_of(options: Options, seen: Observations) -> Inputs:
    life, lengths, fleets = options.life.traits(), seen.lengths, seen.lengths.fleets
    # A few standard sizes, so that most stocks share an executable with others.
    years, ages = round_up(len(lengths.years), 10), round_up(life.max_age * options.steps + 1, 16)
    midpoints, edges = open_ended_bins(lengths.midpoints, lengths.bin_width)
    moments = (np.arange(_MOMENTS) + 0.5) / _MOMENTS if options.sampled == "throughout" else [0.0]
    curves = [options._of_fleet("selectivity", fleet) for fleet in fleets]
    known = [np.interp(midpoints, [*c], [*c.values()]) if c else -midpoints for c in curves]
    (correlated, correlations), priors = options._correlations(), options.priors or {}

    def rows(values: np.ndarray) -> np.ndarray:
        return pad(np.nan_to_num(values), (len(values), years), 0)

    def by_fleet(option: str, otherwise: float) -> np.ndarray | None:
        values = [options._of_fleet(option, fleet) or otherwise for fleet in fleets]
        return None if getattr(options, option) is None else np.array(values)

    chosen = options.deviation_years
    return Inputs(
        life=life,
        ages=np.arange(ages, dtype=float),
        moments=np.tile(moments, (options.steps, 1)),
        midpoints=midpoints,
        edges=edges,
        ends=end_bins(lengths),
        modelled=np.arange(years) < len(lengths.years),
        informed=np.arange(years) <= np.flatnonzero(seen.observed)[-1],
        early=seen.early,
        counts=pad(lengths.tallies[:, 0], (len(fleets), lengths.seasons, years, len(midpoints)), 0),
        sampled=None,
        catch=rows(seen.catch.values),
        indices=rows(seen.indices.values),
        mean_length=rows(seen.mean_length.values) if seen.mean_length.any else None,
        catch_in_numbers=options.catch_units == "numbers",
        idle=rows(seen.catch.values == 0) if options.fishing == "integrated" else None,
        fleet_shares=by_fleet("fleet_shares", 0),
        dome_sd=by_fleet("dome_sd", _NO_DOME),
        known_selectivity=np.array(known) if any(curves) else None,
        rho=options.rho if options.rho or "rho" in options.estimate else None,
        deviating=None if chosen is None else pad(np.isin(lengths.years, chosen), (years,), False),
        correlated={n: np.array([priors[n].meanlog, priors[n].sdlog]) for n in correlated},
        whitening=np.linalg.inv(np.linalg.cholesky(correlations)),
        **{name: getattr(options, name) for name in ERRORS},
    )


def compact(seen: Observations, inputs: Inputs) -> Inputs:
    """Without most of the padding, and without the lengths of years that have none."""
    has_fish, bins = inputs.counts.any((0, 1, 3)), round_up(len(seen.lengths.midpoints), 8)
    known = inputs.known_selectivity
    return inputs._replace(
        ages=inputs.ages[: inputs.life.max_age * inputs.steps + 1],
        midpoints=inputs.midpoints[:bins],
        edges=inputs.edges[: bins + 1],
        counts=inputs.counts[..., :bins],
        sampled=np.eye(len(has_fish))[has_fish],
        known_selectivity=None if known is None else known[:, :bins],
    )


def as_given(data: StockData, seen: Observations, inputs: Inputs) -> StockData:
    """`data`, with the observations in `inputs`."""
    parts: dict[str, Any] = {
        "lengths": with_counts(seen.lengths, inputs.counts[:, None])._placed(seen.years)
    }
    for kind, old, new in (
        ("catch", seen.catch, inputs.catch),
        ("index", seen.indices, inputs.indices),
        ("mean_length", seen.mean_length, inputs.mean_length),
    ):
        if getattr(data, kind) is not None and new is not None:
            values = np.where(old.values > 0, new[corner(old.values.shape)], old.values)
            table = pd.DataFrame(
                values.T[seen.early :], pd.Index(seen.years, name="year"), old.names
            )
            parts[kind] = table if table.shape[1] > 1 else table.iloc[:, 0]
    return data._with(**parts | ({} if data.lengths else {"lengths": None}))
