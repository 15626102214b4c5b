"""The HTML report: one file that needs nothing else."""

import base64
import io
import os

import jax
import jinja2
from matplotlib.figure import Figure

from jaxfish.inference.estimates import Estimates
from jaxfish.report.figures import composition, figure_names, overview
from jaxfish.report.writing import write_text
from jaxfish.version import __version__


def write_report(fit: Estimates, path: str | os.PathLike[str], title: str | None = None) -> None:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = pages.get_template("report.html").render(
        title=title or "Model fit",
        model=fit._problem.name,
        fit=fit,
        headline=list(fit._headline()),
        overview=_embedded(overview(fit)),
        compositions=[_embedded(composition(fit, name)) for name in figure_names(fit, 2)],
        assumptions=fit._problem.assumptions,
        versions=f"jaxfish {__version__}, JAX {jax.__version__}",
    )
    write_text(path, page)


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
