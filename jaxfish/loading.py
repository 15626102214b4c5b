"""Opening what jaxfish stored."""

import os
from collections.abc import Mapping
from pathlib import Path

from jaxtyping import PyTree

from jaxfish.assessment import Assessment
from jaxfish.errors import InputError, warn
from jaxfish.fitting import Fit
from jaxfish.models.stock.model import StockModel
from jaxfish.sampling import Posterior
from jaxfish.simulation.mse.results import MSEResults
from jaxfish.simulation.results import StudyResults
from jaxfish.storage.codec import unpacked
from jaxfish.storage.folder import Folder
from jaxfish.storage.results import SAVED


def load(
    path: str | os.PathLike[str], *, model: type[StockModel] | StockModel | None = None
) -> Assessment | Fit | Posterior | StudyResults | MSEResults:
    """Open what `save` wrote, or what the command line or a study left in a folder.

    Args:
        path: the file or the folder. No code is ever run from it.
        model: the class of a `StockModel` of your own, to work further on its result. It is made
            with the saved options, and fitted again to check that it has not changed.

    Returns:
        The result, of the kind that was saved.

    Example:
        >>> fit.save(folder / "fit.jaxfish")
        >>> jf.load(folder / "fit.jaxfish").nll == fit.nll
        True
    """
    path = Path(path).expanduser()
    if path.is_dir() and not (path / SAVED).exists():
        folder = Folder.open(path)
        results = MSEResults(folder) if folder.manifest["kind"] == "mse" else StudyResults(folder)
        warn(results.warnings)
        return results
    stored = unpacked(path / SAVED if path.is_dir() else path)
    if model is not None:
        _supply(model, stored)
    if "verdict" in stored:
        return Assessment._restored(stored)
    result = (Posterior if "draws" in stored else Fit)._restored(stored)
    if model is not None:
        _ = (result._fit if isinstance(result, Posterior) else result)._live
    return result


def _supply(model: type[StockModel] | StockModel, stored: Mapping[str, PyTree]) -> None:
    own, kind = (
        stored["problem"].get("own_model"),
        model if isinstance(model, type) else type(model),
    )
    if own is None:
        raise InputError("This result is not of a StockModel of your own. Leave model out.")
    if own["class"] != kind.__name__:
        raise InputError(f"This result is of {own['class']}, not {kind.__name__}. Give that class.")
    try:
        made = model(**own["options"]) if isinstance(model, type) else model
    except TypeError as error:
        raise InputError(
            f"The saved options no longer suit the class ({error}). Give the model itself."
        ) from None
    for part in (stored, stored.get("fit", stored)):
        part["problem"]["request"][0] = made
