"""The HTML report: one file that needs nothing else."""

import base64
import io
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jinja2
from matplotlib.figure import Figure

from jaxfish.inference.reported import Reported
from jaxfish.inference.sampling.draws import Draws
from jaxfish.report import status
from jaxfish.report.figures import composition, compositions, overview
from jaxfish.report.writing import write_text
from jaxfish.version import __version__

_MOST_PIXELS = 30_000  # browsers show no taller image


class Picture(NamedTuple):
    heading: str
    caption: str
    draw: Callable[[], Figure]


def figures_of(result: Reported) -> dict[str, Picture]:
    """Every figure that suits this result, by kind."""
    pictures = {
        "overview": Picture(
            "Estimates",
            "Estimates with 95% bands, cut off where very wide. Dots are data; a dashed line is a "
            "common reference level.",
            partial(overview, result),
        )
    }
    if status.kobe_axes(result):
        spread = (
            "50%, 80% and 95% credible regions" if isinstance(result, Draws) else "95% intervals"
        )
        pictures["kobe"] = Picture(
            "Status",
            f"The stock's path, with {spread} for the last year. At top left it is overfished, "
            "and overfishing goes on.",
            partial(status.kobe, result),
        )
    if isinstance(result, Draws) and status.with_priors(result):
        pictures["priors"] = Picture(
            "Priors and posteriors",
            "Where the posterior (bars) follows the prior (line), the data say little.",
            partial(status.priors, result),
        )
    for name in compositions(result):
        pictures[name] = Picture(
            "Fit to the lengths",
            "Observed (grey) and predicted (line) share of each year's sample.",
            partial(composition, result, name),
        )
    return pictures


def write_report(fit: Reported, path: str | os.PathLike[str], title: str | None = None) -> None:
    write_page(
        path,
        "report.html",
        title=title or "Model fit",
        model=fit._problem.name,
        converged=fit.converged,
        status=fit._status(),
        warnings=fit.warnings,
        interval_name=fit._interval_name,
        headline=list(fit._headline()),
        figures=[(p.heading, embedded(p.draw()), p.caption) for p in figures_of(fit).values()],
        assumptions=fit._problem.assumptions,
    )


def write_page(path: str | os.PathLike[str], template: str, **values: Any) -> None:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    versions = f"jaxfish {__version__}, JAX {jax.__version__}"
    write_text(path, pages.get_template(template).render(versions=versions, **values))


def embedded(figure: Figure) -> str:
    image = io.BytesIO()
    dpi = min(130, _MOST_PIXELS / figure.get_figheight())
    figure.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
