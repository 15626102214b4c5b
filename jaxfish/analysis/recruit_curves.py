"""SPR and yield per recruit, against fishing and the size at first capture."""

import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish.aliases import Numbers
from jaxfish.analysis.forecasts import HIGHEST, checked_targets
from jaxfish.analysis.result import with_doubts
from jaxfish.errors import InputError, require_list, require_positive
from jaxfish.inference.laplace.marginal import Point
from jaxfish.inference.model.objective import Objective
from jaxfish.inference.model.parameters import round_up
from jaxfish.inference.results.estimates import Estimates, require_fit
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.tasks import run_calls
from jaxfish.models.common.problem import as_stock, series_in

_AT_ONCE = 100


def per_recruit(
    fit: Estimates, *, f: Numbers | None = None, s50: Numbers | None = None
) -> pd.DataFrame:
    """Equilibrium `spr` and `yield_per_recruit` at the estimates, for each F and each S50.

    Args:
        fit: of a model with ages or lengths.
        f: by default, 0 to 3 M or beyond the estimate. For the ASPM, harvest rates.
        s50: sizes at first capture, where selectivity is by length; by default, the last year's.

    Returns:
        A table with a row for each pair of values. F is per year.

    Example:
        >>> jf.per_recruit(fit, f=[0.0])["spr"].round(3).tolist()
        [1.0]
    """
    problem, solution = require_fit(fit, "A per-recruit curve")._live
    if as_stock(problem.functions).spr_and_yield is None:
        raise InputError("This model has no recruits. Use one that has ages or lengths.")
    rate = "f" if series_in(problem) is None else "harvest"
    if f is None:
        m = np.ravel(fit.estimate.get("m", 0.3))[-1]
        top = max(1.5 * np.nan_to_num(fit.estimate[rate][-1]), 3 * m)
        f = np.linspace(0, min(top, HIGHEST[rate]), 61)
    table = pd.DataFrame({rate: checked_targets(rate, f)})
    if s50 is not None:
        if "s50" not in fit.estimate:
            raise InputError("This fit's selectivity is not a curve of length. Leave s50 out.")
        sizes = [require_positive("s50", size) for size in require_list("s50", s50)]
        table = table.merge(pd.DataFrame({"s50": sizes}), how="cross")
    rows = np.resize(table.to_numpy(), (round_up(len(table), _AT_ONCE), table.shape[1]))
    calls = [
        Call(equilibria, problem.objective, solution.point, part, often=True)
        for part in np.split(rows, len(rows) // _AT_ONCE)
    ]
    spr, landed = np.concatenate(run_calls(calls), axis=1)[:, : len(table)]
    return with_doubts(table.assign(spr=spr, yield_per_recruit=landed), fit)


def equilibria(objective: Objective, point: Point, rows: Float[Array, "row column"]) -> PyTree:
    objective, settle = objective.set_up(), as_stock(objective.functions).spr_and_yield
    assert settle is not None
    p = objective.parameters(point.fixed, point.mode)
    return lax.map(lambda row: settle(p, objective.data, *[*row, None][:2]), rows)
