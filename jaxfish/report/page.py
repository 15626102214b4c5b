"""The HTML report: one file that needs nothing else."""

import base64
import io
import os
from typing import Any

import jax
import jinja2
from matplotlib.figure import Figure

from jaxfish.inference.estimates import Estimates
from jaxfish.report.figures import composition, figure_names, overview
from jaxfish.report.writing import write_text
from jaxfish.version import __version__

_MOST_PIXELS = 30_000  # browsers show no taller image


def write_report(fit: Estimates, path: str | os.PathLike[str], title: str | None = None) -> None:
    write_page(
        path,
        "report.html",
        title=title or "Model fit",
        model=fit._problem.name,
        fit=fit,
        headline=list(fit._headline()),
        overview=embedded(overview(fit)),
        compositions=[embedded(composition(fit, name)) for name in figure_names(fit, 2)],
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
