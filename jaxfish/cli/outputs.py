"""What `assess`, `fit` and `sample` leave in their folder."""

import hashlib
from pathlib import Path

from jaxfish.cli.stock_file import StockFile
from jaxfish.data.encodings import decode
from jaxfish.data.files import read_bytes
from jaxfish.errors import InputError
from jaxfish.report.results import earlier_tables, result_files
from jaxfish.report.shown import Shown
from jaxfish.report.writing import replace_all

_PAGE = "report.html"


def write_results(result: Shown, stock: StockFile, folder: Path, report: bool) -> list[str]:
    """Replace the last run's files, all or none, and no other. Returns any further warnings."""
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
    files, earlier = page | result_files(result, tables), earlier_tables(folder)
    inputs = {path.resolve() for path in stock.inputs}
    for name in files.keys() | earlier:
        if (folder / name).resolve() in inputs:
            raise InputError(
                f"Results would replace the input '{folder / name}'. Give another --out."
            )
    replace_all(folder, files, earlier | {_PAGE} if earlier else set())
    return stock.notes + notes + [note for each in asked for note in getattr(each, "warnings", ())]


def _sources(stock: StockFile) -> dict[str, str]:
    toml, *data = dict.fromkeys(stock.inputs)
    digests = (f"{hashlib.sha256(read_bytes(path)).hexdigest()}  {path.name}" for path in data)
    sources = {
        toml.name: decode(read_bytes(toml)).text,
        "Data files, by SHA-256": "\n".join(digests),
    }
    return {heading: text for heading, text in sources.items() if text}
