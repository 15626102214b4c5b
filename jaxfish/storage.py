"""Opening what jaxfish stored."""

import os

from jaxfish.errors import warn
from jaxfish.simulation.folder import Folder
from jaxfish.simulation.mse.results import MSEResults
from jaxfish.simulation.results import StudyResults


def load(path: str | os.PathLike[str]) -> StudyResults | MSEResults:
    """The results in a study's folder, as far as it has run."""
    folder = Folder.open(path)
    results = MSEResults(folder) if folder.manifest["kind"] == "mse" else StudyResults(folder)
    warn(results.warnings)
    return results
