"""Figures of the one-step-ahead residuals of compositions."""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.plots.drawing import DATA, ESTIMATE, TARGET, grid, label_axes

_LARGEST = 6  # a residual beyond this gets no larger a circle


def composition_residuals(tables: Mapping[str, pd.DataFrame], across: str, up: str) -> Figure:
    """Draw a row for each table: its residuals by two of its columns, and their QQ plot."""
    figure, panels = grid(2 * len(tables), columns=2, size=(4.6, 3.0))
    for number, (title, table) in enumerate(tables.items()):
        bubbles, quantiles = panels[2 * number : 2 * number + 2]
        _bubbles(bubbles, table, across, up)
        bubbles.set_title(title, fontsize="medium", parse_math=False)
        _quantiles(quantiles, table["residual"].to_numpy())
    return figure


def _bubbles(panel: Axes, table: pd.DataFrame, across: str, up: str) -> None:
    positive = table["residual"] > 0
    panel.scatter(
        table[across],
        table[up],
        9 * table["residual"].abs().clip(upper=_LARGEST),
        facecolors=np.where(positive, ESTIMATE, "white").tolist(),
        edgecolors=np.where(positive, ESTIMATE, TARGET).tolist(),
        alpha=0.6,
        linewidths=0.6,
    )
    is_whole = table[across].dtype.kind == "i"
    label_axes(panel, across.capitalize(), up.capitalize(), whole=is_whole)


def _quantiles(panel: Axes, residuals: np.ndarray) -> None:
    count = len(residuals)
    expected = [NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)]
    panel.axline((0, 0), slope=1, color=DATA, linewidth=1)
    panel.plot(expected, np.sort(residuals), "o", color=ESTIMATE, markersize=2)
    label_axes(panel, "Standard normal quantile", "Residual", whole=False)
