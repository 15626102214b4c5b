"""Figures of advice: tables whose cells are coloured."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from jaxfish.plots.drawing import grid

# Orange and bluish green, which colour-blind readers can tell apart.
_LIGHTS = LinearSegmentedColormap.from_list("lights", ["#EE8A55", "#FFFFFF", "#5CC8A8"])
_MOST_YEARS = 20


def lights(table: pd.DataFrame, levels: Mapping[str, tuple[str, float]]) -> Figure:
    """A value that falls short is also bold, for print in black and white."""
    values = table[list(levels)].tail(_MOST_YEARS).T
    good = values.ge([level for _, level in levels.values()], axis=0)
    figure, (panel,) = grid(1, columns=1, size=(2.6 + 0.48 * values.shape[1], 2.2))
    labels = [f"{label} ≥ {level:g}" for label, level in levels.values()]
    texts = values.map("{:.2f}".format).set_axis(labels)
    _cells(panel, texts, good.mask(values.isna()).to_numpy(float))
    return figure


def kobe_matrix(matrix: pd.DataFrame) -> Figure:
    green = matrix.pivot(index="catch", columns="year", values="green")
    green = green.iloc[:, :: -int(np.ceil(green.shape[1] / _MOST_YEARS))].iloc[:, ::-1]
    size = 1.6 + 0.48 * green.shape[1], 0.6 + 0.28 * len(green)
    figure, (panel,) = grid(1, columns=1, size=size)
    _cells(panel, green.map("{:.0%}".format).rename("{:,.6g}".format), green.to_numpy())
    panel.set_ylabel("Catch")
    return figure


def _cells(panel: Axes, texts: pd.DataFrame, goodness: np.ndarray) -> None:
    panel.pcolormesh(goodness, cmap=_LIGHTS, vmin=0, vmax=1, edgecolors="white")
    for (row, column), text in np.ndenumerate(texts.to_numpy()):
        weight = "bold" if goodness[row, column] < 0.5 else "normal"
        panel.text(column + 0.5, row + 0.5, text, ha="center", va="center", size=8, weight=weight)
    panel.set_xticks(np.arange(texts.shape[1]) + 0.5, map(str, texts.columns), fontsize="small")
    panel.set_yticks(np.arange(len(texts)) + 0.5, texts.index)
    panel.invert_yaxis()
    panel.tick_params(length=0)
    panel.spines[:].set_visible(False)
