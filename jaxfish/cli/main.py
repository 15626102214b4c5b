"""The `jaxfish` command."""

import io
import logging
import sys
import warnings
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Annotated

import cyclopts

from jaxfish import fitting
from jaxfish.cli.stock_file import MODELS, Assessment, read_assessment
from jaxfish.cli.study_file import read_study
from jaxfish.errors import InputError, require_known
from jaxfish.report.results import earlier_tables, result_files
from jaxfish.report.writing import remove, require_writable, write_text
from jaxfish.version import __version__

DONE, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_TEMPLATES = dict.fromkeys(MODELS, "fit") | {"study": "simulate"}  # and the command that runs each

app = cyclopts.App(
    name="jaxfish",
    help="Fish stock assessment. Exit status: 0 done, 1 not converged, 2 bad input.",
    version=__version__,
    result_action="return_value",
)


@app.command
def fit(
    stock: Path,
    /,
    *,
    out: Path = Path("results"),
    no_report: Annotated[bool, cyclopts.Parameter(negative="")] = False,
) -> int:
    """Assess a stock.

    Args:
        stock: A TOML file, such as `jaxfish init` writes.
        out: The folder for results.json, the CSV tables and report.html.
        no_report: Leave out report.html.
    """
    assessment = read_assessment(stock)
    require_writable(out)
    result = assessment.fit()
    print(f"{assessment.title}\n{assessment.data}\n\n{result.summary()}")
    _write_results(result, assessment, out, report=not no_report)
    print(f"\nResults are in {out}")
    return DONE if result.converged else NOT_CONVERGED


@app.command
def simulate(
    study: Path,
    /,
    *,
    out: Path | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    chunk_size: int | None = None,
) -> int:
    """Run a simulation study, or resume one that was stopped.

    Args:
        study: A TOML file, such as `jaxfish init study` writes.
        out: The study's folder; by default results/ and the file's name.
        scheduler: The address of a Dask scheduler, to use in place of this machine.
        workers: The threads to use here; by default, enough for all cores and devices.
        chunk_size: The replicates that a worker takes at a time.
    """
    from jaxfish.report.study import readable  # Matplotlib is slow to import

    plan, out = read_study(study), out or Path("results", study.stem)
    try:
        results = plan.run(out, chunk_size=chunk_size, workers=workers, client=scheduler)
    except KeyboardInterrupt:
        print("Stopped. Run the same command to resume.", file=sys.stderr)
        return INTERRUPTED
    shown = results.summary().drop(columns=["used", "convergence", "coverage_50"])
    print(f"{plan.title}\n\n{readable(shown).to_string(index=False, max_rows=100)}")
    print(*(f"Warning: {warning}" for warning in results.warnings), sep="\n")
    print(f"Results are in {out}")
    return DONE


@app.command
def init(model: str, /, *, out: Path | None = None) -> int:
    """Write a commented TOML file to start from.

    Args:
        model: What to set up: lime, lbspr, or study.
        out: The file to write; by default MODEL.toml.
    """
    model = model.lower()
    require_known("model", [model], _TEMPLATES)
    path = out or Path(f"{model}.toml")
    if path.exists():
        raise InputError(f"'{path}' exists already. Move it, or name another file with --out.")
    write_text(path, (resources.files(__package__) / f"{model}.toml").read_text(encoding="utf-8"))
    print(f"Wrote {path}. Fill it in, then run: jaxfish {_TEMPLATES[model]} {path}")
    return DONE


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a console's code page may lack a title's letters
    logger, progress = logging.getLogger("jaxfish"), logging.StreamHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(progress)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # each command's summary lists them
            return app(arguments, exit_on_error=False, print_error=False) or DONE
    except (InputError, cyclopts.CycloptsError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return BAD_INPUT
    finally:
        logger.removeHandler(progress)


def _write_results(result: fitting.Fit, assessment: Assessment, folder: Path, report: bool) -> None:
    """Replace the last run's files, so that none is left to pass for this run's, and no other."""
    files, earlier = result_files(result), earlier_tables(folder)
    inputs = {path.resolve() for path in assessment.inputs}
    for name in files.keys() | earlier:
        if (folder / name).resolve() in inputs:
            raise InputError(
                f"Results would replace the input '{folder / name}'. Give another --out."
            )
    for name, text in files.items():
        write_text(folder / name, text)
    stale = earlier - files.keys()
    if report:
        from jaxfish.report.page import write_report  # Matplotlib is slow to import

        write_report(result, folder / "report.html", assessment.title)
    elif earlier:
        stale.add("report.html")
    for name in stale:
        remove(folder / name)
