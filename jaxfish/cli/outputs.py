"""What `fit` and `sample` leave in their folder."""

import hashlib
from pathlib import Path

from jaxfish.cli.stock_file import Assessment
from jaxfish.data.files import decode, read_bytes
from jaxfish.errors import InputError
from jaxfish.inference.reported import Reported
from jaxfish.report.results import earlier_tables, result_files
from jaxfish.report.writing import replace_all

_PAGE = "report.html"


def write_results(
    result: Reported, assessment: Assessment, folder: Path, report: bool
) -> list[str]:
    """Replace the last run's files, all or none, and no other. Returns any further warnings."""
    asked, notes = assessment.analyses(result)
    sections, page = [], {}
    if asked or report:
        from jaxfish.report.page import page_of  # Matplotlib is slow to import
        from jaxfish.report.sections import section_of, sections_of

        if report:
            sections = sections_of(result, True, asked, assessment.units)
            page[_PAGE] = page_of(result, sections, assessment.title, _sources(assessment)).encode()
        else:
            sections = [section_of(each) for each in asked]
    tables = {name: table for section in sections for name, table in section.files.items()}
    files, earlier = page | result_files(result, tables), earlier_tables(folder)
    inputs = {path.resolve() for path in assessment.inputs}
    for name in files.keys() | earlier:
        if (folder / name).resolve() in inputs:
            raise InputError(
                f"Results would replace the input '{folder / name}'. Give another --out."
            )
    replace_all(folder, files, earlier | {_PAGE} if earlier else set())
    return notes + [note for each in asked for note in getattr(each, "warnings", ())]


def _sources(assessment: Assessment) -> dict[str, str]:
    toml, *data = dict.fromkeys(assessment.inputs)
    digests = (f"{hashlib.sha256(read_bytes(path)).hexdigest()}  {path.name}" for path in data)
    sources = {toml.name: decode(read_bytes(toml)), "Data files, by SHA-256": "\n".join(digests)}
    return {heading: text for heading, text in sources.items() if text}
