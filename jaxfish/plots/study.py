"""Figures of a simulation study."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.plots.drawing import DATA, ESTIMATE, TARGET, grid

LEVELS = ("data", "sample_size", "misspecified", "estimator")
_WIDEST_ERROR = 2.0


def performance_figure(cells: pd.DataFrame) -> Figure:
    """A row of panels for each operating model: errors on the left, rates on the right."""
    groups = cells.groupby("operating_model", sort=False)
    varying = [name for name in LEVELS if cells[name].nunique(dropna=False) > 1] or ["estimator"]
    height = 0.9 + 0.24 * groups.size().max()
    figure, panels = grid(2 * len(groups), columns=2, size=(4.8, height))
    ends = np.nan_to_num(np.stack(list(cells["percentiles"]))).clip(-_WIDEST_ERROR, _WIDEST_ERROR)
    reach = 1.05 * np.array([min(ends.min(), -0.01), max(ends.max(), 0.01)])
    for (name, rows), errors, rates in zip(groups, panels[::2], panels[1::2], strict=True):
        _errors(errors, rows)
        _rates(rates, rows)
        labels = [", ".join(map(str, row.dropna())) for _, row in rows[varying].iterrows()]
        errors.set_yticks(range(len(rows)), labels, parse_math=False)
        errors.set_title(str(name), loc="left", fontsize="medium", parse_math=False)
        errors.set_xlim(*reach)
        for panel in (errors, rates):
            panel.set_ylim(len(rows) - 0.4, -0.6)
    panels[-2].set_xlabel(f"Relative error of {cells['quantity'].iloc[0]}", parse_math=False)
    panels[-1].set_xlabel("Share of replicates")
    figure.legend(
        *panels[1].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    return figure


def _errors(panel: Axes, rows: pd.DataFrame) -> None:
    y = np.arange(len(rows))
    low, lower, middle, upper, high = np.stack(list(rows["percentiles"])).clip(-1e3, 1e3).T
    panel.axvline(0, color=TARGET, linestyle="--", linewidth=1)
    panel.hlines(y, low, high, color=ESTIMATE, linewidth=1)
    panel.hlines(y, lower, upper, color=ESTIMATE, linewidth=6, alpha=0.5)
    panel.plot(middle, y, "|", color="black", markersize=9)


def _rates(panel: Axes, rows: pd.DataFrame) -> None:
    y = np.arange(len(rows))
    for level in (0.5, 0.95):
        panel.axvline(level, color=ESTIMATE, linestyle=":", linewidth=1)
    panel.plot(rows["coverage_50"], y, "o", color=ESTIMATE, fillstyle="none", label="50% interval")
    panel.plot(rows["coverage_95"], y, "o", color=ESTIMATE, label="95% interval")
    panel.plot(rows["convergence"], y, "x", color=DATA, label="converged", markersize=9)
    failures = [f"{count} failed" if count else "" for count in rows["failed"]]
    panel.set_yticks(y, failures, color=TARGET)
    panel.tick_params(axis="y", length=0)
    panel.set_xlim(-0.03, 1.03)
