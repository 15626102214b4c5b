"""Opening what jaxfish stored."""

import os

from jaxfish.errors import warn
from jaxfish.simulation.folder import Folder
from jaxfish.simulation.results import StudyResults


def load(path: str | os.PathLike[str]) -> StudyResults:
    """The results in a study's folder, as far as it has run."""
    results = StudyResults(Folder.open(path))
    warn(results.warnings)
    return results
