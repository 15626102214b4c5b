"""The padded arrays that LIME's equations take, to and from its observations."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxfish.aliases import Keywords, from_numpy
from jaxfish.biology.life_history import Traits
from jaxfish.data.stock import StockData
from jaxfish.errors import InputError
from jaxfish.inference.distributions.priors import LogNormal, Prior
from jaxfish.inference.model.parameters import corner, pad, round_up
from jaxfish.models.common.lengths import end_bins, open_ended_bins, with_counts
from jaxfish.models.common.placement import Placement
from jaxfish.models.common.selectivity import Selectivity
from jaxfish.models.lime.data import Observations, deviating_years
from jaxfish.models.lime.options import ERRORS, Options

STATUS_YEARS = 10  # a prior on SPR is for the mean F of the last so many years of fishing
DECADE = 10  # years are padded to whole ones
_MOMENTS: dict[str, Any] = {"at_start": [], "midway": [0.5], "throughout": (np.arange(6) + 0.5) / 6}


class Status(NamedTuple):
    """A prior on the SPR that a weighted mean of the years' F would give."""

    prior: Prior
    weights: Float[Array, " year"]


class ModelArrays(NamedTuple):
    """Everything that a fit is given. Years, ages and bins are padded at the end.

    Ages are counted in steps. An observation that is missing is 0.
    """

    life: Traits
    male: Traits | None
    ages: Float[Array, " age"]
    moments: Float[Array, "step moment"]  # when in each step fish are measured; none for its start
    midpoints: Float[Array, " bin"]
    edges: Float[Array, " bin+1"]
    ends: Int[Array, " 2"]
    modelled: Bool[Array, " year"]
    informed: Bool[Array, " year"]  # up to the last that has data
    early: int  # the years before those that are reported
    counts: Float[Array, "fleet season year bin"]
    sampled: Float[Array, "sample year"] | None  # picks out the years with lengths; None for all
    max_sample_size: float | None
    outliers: float | None
    catch: Float[Array, "#fleet year"]
    indices: Float[Array, "source year"]
    index_se: Float[Array, "source year"] | None
    mean_length: Float[Array, "fleet year"] | None
    catch_in_numbers: bool
    idle: Bool[Array, "#fleet year"] | None  # where log F is a random walk: the years of no catch
    f_degrees: float | None
    fleet_shares: Float[Array, " fleet"] | None
    curve: Selectivity
    selects_length: tuple[()] | None  # empty if so, since a Boolean would be traced
    rho: float | None
    deviating: Bool[Array, " year"] | None
    history: Float[Array, "deviation year"] | None  # of a complete catch: places each deviation
    lognormal_mean: float  # 1 takes σ²/2 from log recruitment; 0 is for deviations that are modes
    status: Status | None
    correlated: dict[str, Float[Array, " 2"]]  # each prior's meanlog and sdlog
    whitening: Float[Array, "trait trait"]  # makes their scores independent
    sigma_f: float
    sigma_catch: float
    sigma_index: float
    sigma_mean_length: float
    sigma_mean_f: float

    @property
    def steps(self) -> int:
        return len(self.moments)

    @property
    def last(self) -> Array:
        return self.modelled.sum() - 1


def inputs_of(options: Options, data: StockData, seen: Observations) -> ModelArrays:
    """Return the arrays, with room for the model's numbers, which its plan then fills in."""
    life, lengths, fleets = options.life.traits(), seen.lengths, seen.lengths.fleets
    # A few standard sizes, so that most stocks share an executable with others.
    years = round_up(len(lengths.years), 5 * DECADE if options._from_unfished else DECADE)
    ages = round_up(life.max_age * options.steps + 1, 16)
    midpoints, edges = open_ended_bins(lengths.midpoints, lengths.bin_width)
    (correlated, correlations), priors = options._correlations(), options.priors or {}
    deviating = deviating_years(options, seen)

    def rows(values: np.ndarray) -> np.ndarray:
        return pad(np.nan_to_num(values), (len(values), years), 0)

    def picking(chosen: Any, multiple: int) -> np.ndarray:
        """A row for each chosen year. Only a long history has so few that it pays to pick them."""
        picked = np.eye(len(chosen))[chosen]
        return pad(picked, (round_up(max(len(picked), 1), multiple), years), 0)

    history = options._from_unfished
    lognormal = {name: cast(LogNormal, priors[name]) for name in correlated}
    return from_numpy(
        ModelArrays,
        life=life,
        male=None,
        ages=np.arange(ages, dtype=float),
        moments=np.tile(_MOMENTS[options.sampled], (options.steps, 1)),
        midpoints=midpoints,
        edges=edges,
        ends=end_bins(lengths),
        modelled=np.arange(years) < len(lengths.years),
        informed=np.arange(years) <= np.flatnonzero(seen.observed)[-1],
        early=seen.early,
        counts=pad(lengths.tallies[:, 0], (len(fleets), lengths.seasons, years, len(midpoints)), 0),
        sampled=picking(lengths.counts.any(1), 10) if history else None,
        max_sample_size=options.max_sample_size,
        outliers=options.outliers or None,
        catch=rows(seen.catch.values),
        indices=rows(seen.indices.values),
        index_se=rows(_index_errors(data, seen)) if options.use_index_se else None,
        mean_length=rows(seen.mean_length.values) if seen.mean_length.any else None,
        catch_in_numbers=options.catch_units == "numbers",
        idle=rows(seen.catch.values == 0) if options.fishing == "integrated" else None,
        f_degrees=options.f_degrees,
        fleet_shares=None,
        curve=None,
        selects_length=() if options.selects == "length" else None,
        rho=options.rho if options.rho or "rho" in options.estimate else None,
        deviating=None if deviating is None else pad(deviating, (years,), False),
        history=picking(deviating, 20) if history else None,
        lognormal_mean=float(options.random_effects == "integrated"),
        status=from_numpy(Status, priors["spr"], rows(_recent(seen)[None])[0])
        if "spr" in priors
        else None,
        correlated={n: np.array([x.meanlog, x.sdlog]) for n, x in lognormal.items()},
        whitening=np.linalg.inv(np.linalg.cholesky(correlations)),
        **dict.fromkeys(ERRORS),
    )


def _index_errors(data: StockData, seen: Observations) -> np.ndarray:
    errors, none = data._named("index_se"), pd.Series(dtype=float)
    return np.array([errors.get(n, none).reindex(seen.lengths.years) for n in seen.indices.names])


def _recent(seen: Observations) -> np.ndarray:
    """Equal weights on the last years of fishing, up to the last that has data."""
    fished = ~(seen.catch.values == 0).all(0)
    fished[np.flatnonzero(seen.surveyed | (seen.catch.values > 0).any(0))[-1] + 1 :] = False
    if not fished.any():
        raise InputError("The catch is always 0, so SPR is 1. Leave out the catch, or the prior.")
    recent = fished & (fished[::-1].cumsum()[::-1] <= STATUS_YEARS)
    return recent / recent.sum()


def placements(data: StockData, seen: Observations, inputs: ModelArrays) -> dict[str, Placement]:
    fleets, seasons = inputs.counts.shape[:2]
    given = (data.lengths or seen.lengths).tallies.shape
    fleet = np.arange(given[0]) if fleets > 1 else np.zeros(given[0], int)
    season = np.arange(given[2]) * seasons // given[2]
    samples = (seasons * fleet[:, None] + season)[:, None]
    found = {"lengths": Placement.of_lengths(seen.lengths, samples=samples)}
    for part, leaf, rows in (
        ("catch", "catch", seen.catch),
        ("index", "indices", seen.indices),
        ("mean_length", "mean_length", seen.mean_length),
    ):
        if (values := getattr(inputs, leaf)) is not None:
            found[part] = Placement(leaf, seen.lengths.years, sources=rows.names, kept=values > 0)
    return found


def as_given(data: StockData, seen: Observations, inputs: ModelArrays) -> StockData:
    """`data`, with the observations in `inputs`."""
    parts: Keywords = {
        "lengths": with_counts(seen.lengths, np.asarray(inputs.counts)[:, None])._placed(seen.years)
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
