"""Opening what jaxfish stored."""

import os
from pathlib import Path

from jaxfish.assessment import Assessment
from jaxfish.errors import warn
from jaxfish.fitting import Fit
from jaxfish.report.codec import unpacked
from jaxfish.report.results import SAVED
from jaxfish.sampling import Posterior
from jaxfish.simulation.folder import Folder
from jaxfish.simulation.mse.results import MSEResults
from jaxfish.simulation.results import StudyResults


def load(path: str | os.PathLike[str]) -> Assessment | Fit | Posterior | StudyResults | MSEResults:
    """What `save` wrote; or what the command line or a study left in a folder."""
    path = Path(path).expanduser()
    if path.is_dir() and not (path / SAVED).exists():
        folder = Folder.open(path)
        results = MSEResults(folder) if folder.manifest["kind"] == "mse" else StudyResults(folder)
        warn(results.warnings)
        return results
    stored = unpacked(path / SAVED if path.is_dir() else path)
    if "verdict" in stored:
        return Assessment._restored(stored)
    return (Posterior if "draws" in stored else Fit)._restored(stored)
