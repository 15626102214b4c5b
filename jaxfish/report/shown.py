"""The figures and the report that a fit and a posterior both offer."""

import os
from typing import TYPE_CHECKING

from jaxfish.errors import require_known
from jaxfish.inference.reported import Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Shown(Reported):
    def plot(self, kind: str = "overview") -> "Figure":
        """A Matplotlib figure.

        Args:
            kind: "overview", the main estimates with their 95% bands; "kobe", biomass against
                fishing, relative to MSY; or, for a posterior, "priors".
        """
        from jaxfish.report.page import figures_of  # Matplotlib is slow to import

        figures = figures_of(self)
        require_known("figure for this result:", [kind], figures)
        return figures[kind].draw()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file."""
        from jaxfish.report.page import write_report

        write_report(self, path)
