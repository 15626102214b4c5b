"""The look that all figures share. They use no pyplot state, so they need no screen."""

import io
import math
import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfish.aliases import Keywords

# Okabe and Ito's colours, which colour-blind readers can tell apart.
ESTIMATE, TARGET, DATA = "#0072B2", "#D55E00", "#555555"
COLOURS = (ESTIMATE, TARGET, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")  # for print in black and white


class _Shown(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook draws a plain figure only once pyplot has been used."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def grid(
    count: int, columns: int, size: tuple[float, float], share: bool = False
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = _Shown(figsize=(size[0] * columns, size[1] * rows + 0.4), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, sharex=share, sharey=share).flat)
    for spare in panels[count:]:
        spare.remove()
    for panel in panels[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    for panel in panels[count - columns : count]:
        panel.tick_params(labelbottom=True)
    return figure, panels[:count]


def label_axes(panel: Axes, x: str, y: str, whole: bool = True) -> None:
    """Labels may be a user's text. `whole` keeps the ticks of x on whole numbers."""
    if whole:
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        panel.ticklabel_format(axis="x", useOffset=False)
    panel.set_xlabel(x, parse_math=False)
    panel.set_ylabel(textwrap.fill(y, 30), parse_math=False)


def line_style(number: int) -> Keywords:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def add_legend(figure: Figure, panel: Axes, columns: int = 6) -> None:
    lines = [line for line in panel.lines if not str(line.get_label()).startswith("_child")]
    labels = [f" {line.get_label()}" for line in lines]  # Matplotlib hides one that starts with _
    legend = figure.legend(lines, labels, loc="outside upper center", ncols=columns, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
