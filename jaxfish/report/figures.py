"""Figures of a fit. They use no pyplot state, so they need no screen."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfish.inference.reported import Reported

ESTIMATE, TARGET, DATA = "#0072B2", "#D55E00", "#555555"  # safe for colour-blind readers
_HEADROOM = 3  # a band may stretch its axis to this multiple of the highest estimate


def overview(fit: Reported) -> Figure:
    """Each main series with its 95% band, and the data that it was fitted to."""
    quantities = fit._problem.quantities
    series = [
        (name, row)
        for name in fit._problem.figures
        if name not in compositions(fit)
        for row in np.ndindex(quantities[name].shape[:-1])
    ]
    if not series:
        return _scalars(fit)
    figure, panels = grid(len(series), columns=2, size=(4.6, 2.7))
    for (name, row), panel in zip(series, panels, strict=True):
        _band(panel, fit, name, row)
    return figure


def composition(fit: Reported, name: str) -> Figure:
    """Observed and predicted proportions, a panel for each sampled year."""
    quantity = fit._problem.quantities[name]
    assert quantity.observed is not None
    (_, years), (axis, bins) = quantity.axes.items()
    sampled = np.flatnonzero(np.isfinite(quantity.observed).any(1))
    figure, panels = grid(max(len(sampled), 1), columns=4, size=(2.3, 1.7), share=True)
    for row, panel in zip(sampled, panels, strict=False):
        panel.fill_between(bins, quantity.observed[row], step="mid", color="#BBBBBB", linewidth=0)
        panel.plot(bins, fit.estimate[name][row], color=ESTIMATE)
        panel.set_title(str(years[row]), fontsize="medium")
    panels[0].set_ylim(bottom=0)
    figure.supxlabel(axis.capitalize(), fontsize="medium")
    figure.supylabel(quantity.label, fontsize="medium")
    return figure


def compositions(fit: Reported) -> list[str]:
    problem = fit._problem
    return [n for n in problem.figures if list(problem.quantities[n].axes) == ["year", "length"]]


def _band(panel: Axes, fit: Reported, name: str, row: tuple[int, ...]) -> None:
    """Along the quantity's last axis, at `row` of any others."""
    quantity = fit._problem.quantities[name]
    *others, (axis, x) = quantity.axes.items()
    estimate, _, lower, upper, *_ = (column[row] for column in fit._columns(name).values())
    observed = np.zeros(0) if quantity.observed is None else quantity.observed[row]
    label = ", ".join(
        [quantity.label, *(labels[i] for (_, labels), i in zip(others, row, strict=True))]
    )
    highest = np.nanmax([*estimate, *observed, 0])
    if quantity.scale == "log" and highest > 0:
        ceiling = _HEADROOM * highest
        upper = np.minimum(upper, 2 * ceiling)
        panel.set_ylim(
            0, 1.05 * np.nanmax([*np.minimum(upper, ceiling), highest, quantity.target or 0])
        )
    elif quantity.scale == "logit":
        panel.set_ylim(0, 1.02)

    if len(x) == 1:
        panel.vlines(x, lower, upper, color=ESTIMATE, alpha=0.25, linewidth=12)
        panel.set_xlim(x[0] - 1, x[0] + 1)
    else:
        panel.fill_between(x, lower, upper, color=ESTIMATE, alpha=0.25, linewidth=0)
    panel.plot(x, estimate, color=ESTIMATE, marker="o" if len(x) == 1 else None)
    if observed.size:
        panel.plot(x, observed, "o", color=DATA, markersize=3)
    if quantity.target is not None:
        panel.axhline(quantity.target, color=TARGET, linestyle="--", linewidth=1)
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    panel.ticklabel_format(axis="x", useOffset=False)
    panel.set_xlabel(axis.capitalize())
    panel.set_ylabel(label, parse_math=False)


def _scalars(fit: Reported) -> Figure:
    """For a model with no series: each single number with its interval."""
    names = [name for name, value in fit.estimate.items() if value.ndim == 0]
    figure, (panel,) = grid(1, columns=1, size=(6, 1 + 0.3 * len(names)))
    for row, name in enumerate(names):
        estimate, _, lower, upper, *_ = fit._columns(name).values()
        panel.plot([lower, estimate, upper], [row] * 3, "o-", color=ESTIMATE, markevery=[1])
    panel.set_yticks(range(len(names)), names, parse_math=False)
    panel.set_xlabel("Estimate and 95% interval")
    return figure


def grid(
    count: int, columns: int, size: tuple[float, float], share: bool = False
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.4), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, sharex=share, sharey=share).flat)
    for spare in panels[count:]:
        spare.remove()
    for panel in panels[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    for panel in panels[count - columns : count]:
        panel.tick_params(labelbottom=True)
    return figure, panels[:count]
