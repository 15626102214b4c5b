"""What `assess`, `fit` and `sample` leave in their folder."""

import hashlib
from pathlib import Path

from jaxfish.cli.stock_file import StockFile
from jaxfish.data.encodings import decode
from jaxfish.data.files import read_bytes
from jaxfish.errors import InputError
from jaxfish.report.outputs import ResultOutputs
from jaxfish.storage.folder import MANIFEST
from jaxfish.storage.results import SAVED, earlier_tables, result_files
from jaxfish.storage.writing import replace_all, require_writable

_PAGE, _RESULTS = "report.html", "results.json"


def write_results(result: ResultOutputs, stock: StockFile, folder: Path, report: bool) -> list[str]:
    """Replace the last run's files, all or none, and no other. Returns any more to be printed."""
    asked, notes = stock.analyses(result)
    sections, page = [], {}
    if asked or report:
        from jaxfish.report.page import page_of  # Matplotlib is slow to import
        from jaxfish.report.sections import completed, section_of

        if report:
            sections = completed(lambda: result._sections(True), asked, stock.units)
            page[_PAGE] = page_of(result, sections, stock.title, _sources(stock)).encode()
        else:
            sections = [section_of(each) for each in asked]
    tables = {name: table for section in sections for name, table in section.files.items()}
    files = page | result_files(result, tables)
    inputs = {path.resolve() for path in stock.inputs}
    for name in files.keys() | _own_files(folder):
        if (folder / name).resolve() in inputs:
            raise InputError(
                f"Results would replace the input '{folder / name}'. Give another --out."
            )
    own = _own_files(folder)
    _require_free(folder, files.keys() - own)
    replace_all(folder, files, own)
    return [f"Warning: {note}" for note in stock.notes + notes] + (_printed(asked) if asked else [])


def _printed(asked: list[object]) -> list[str]:
    """The warnings of the analyses; and each piece of advice, with its own."""
    from jaxfish.advice.result import Advice

    others = (each for each in asked if not isinstance(each, Advice))
    lists = (
        getattr(x, "warnings", None) or getattr(x, "attrs", {}).get("warnings") for x in others
    )
    notes = dict.fromkeys(f"Warning: {note}" for each in lists for note in each or ())
    return [*notes, *(f"\n{each}" for each in asked if isinstance(each, Advice))]


def require_own(folder: Path, report: bool) -> None:
    """Checked before the fit, as far as its files are known by then."""
    require_writable(folder)
    if (folder / MANIFEST).exists():
        raise InputError(
            f"'{folder}' holds a study, whose results would be hidden. Give another --out."
        )
    _require_free(folder, {_RESULTS, SAVED, *([_PAGE] if report else [])} - _own_files(folder))


def _own_files(folder: Path) -> set[str]:
    """Those that an earlier run wrote."""
    if (tables := earlier_tables(folder)) is None:
        return set()
    page = folder / _PAGE
    is_report = page.is_file() and b"Fitted by jaxfish" in page.read_bytes()
    return {*tables, _RESULTS, SAVED, *([_PAGE] if is_report else [])}


def _require_free(folder: Path, names: set[str]) -> None:
    for name in sorted(names):
        if (folder / name).is_file():
            raise InputError(
                f"'{folder / name}' was not written by an earlier run, and would be replaced. Move "
                "it, or give another --out."
            )


def _sources(stock: StockFile) -> dict[str, str]:
    toml, *data = dict.fromkeys(stock.inputs)
    digests = (f"{hashlib.sha256(read_bytes(path)).hexdigest()}  {path.name}" for path in data)
    sources = {
        toml.name: decode(read_bytes(toml)).text,
        "Data files, by SHA-256": "\n".join(digests),
    }
    return {heading: text for heading, text in sources.items() if text}
