"""`as_function`: a fit that JAX can compile, batch and differentiate."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree, Scalar

from jaxfish.analysis.changes import Changes
from jaxfish.analysis.result import warn_derived
from jaxfish.errors import InputError, require_known, require_list
from jaxfish.inference.model.parameters import corner
from jaxfish.inference.model.problem import require_double_precision
from jaxfish.inference.optimise.implicit import refit
from jaxfish.inference.optimise.limits import back_from_limits
from jaxfish.inference.results.estimates import Estimates, require_fit
from jaxfish.inference.runtime.tasks import run


class Refit(NamedTuple):
    """What the function from `as_function` returns. Under `vmap`, each array gains a first axis.

    Attributes:
        estimate: arrays by name, as in a `Fit`.
        se: the standard errors that were asked for; NaN where a `Fit` would have none.
        nll: the minimised marginal objective.
        converged: if false, neither the numbers nor their derivatives mean anything.

    Example:
        >>> bool(jf.as_function(mixed)().converged)
        True
    """

    estimate: dict[str, Array]
    se: dict[str, Array]
    nll: Scalar
    converged: Scalar

    def to_frame(self) -> pd.DataFrame:
        """A row for each element of each quantity, which `index` places in its array."""
        return pd.DataFrame(
            {"name": name, "index": index, "estimate": value}
            | {"se": np.asarray(self.se[name])[index] if name in self.se else np.nan}
            for name, values in self.estimate.items()
            for index, value in np.ndenumerate(values)
        )


def as_function(fit: Estimates, *, se: bool | str | Iterable[str] = False) -> Callable[..., Refit]:
    """The whole fit as a pure function, for `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jacfwd`.

    Call it with the inputs to change, by the names that `sensitivity` gives them; or with parts
    of the data, in the shapes that they have in `fit.data`. For a `Model`, those are the keys of
    its data; for a stock, "lengths", "catch" and "index". Each call searches from this fit's
    optimum, once, and issues no warnings: check `converged`.

    Args:
        fit: a converged `Fit`.
        se: the names of the quantities to give standard errors for; or true, for all.

    Returns:
        A function from keyword arguments to a `Refit`.

    Example:
        >>> model = jf.Model(lambda p, y: ((y - p["mean"]) ** 2).sum() / 2, start={"mean": 0.0})
        >>> y = np.array([1.0, 2.0, 6.0, 7.0])
        >>> solve = jf.as_function(jf.fit(model, y))
        >>> print(jax.grad(lambda y: solve(data=y).estimate["mean"])(y).round(3))
        [0.25 0.25 0.25 0.25]
    """
    problem, solution = require_fit(fit, "as_function")._live
    if not fit.converged:
        raise InputError("This fit did not converge, so has no optimum to start from. Mend that.")
    warn_derived(fit)
    shapes = {name: quantity.shape for name, quantity in problem.quantities.items()}
    asked = shapes if se is True else [] if se is False else require_list("se", se)
    require_known("quantity in se:", asked, shapes)
    loose = (solution.limit_side != 0) | solution.covariance.unidentified()
    start = run(back_from_limits(problem.objective, solution.point, loose))
    changes_to = functools.cache(functools.partial(Changes, problem))

    def trimmed(arrays: dict[str, Array]) -> dict[str, Array]:
        return {name: arrays[name][corner(shapes[name])] for name in shapes if name in arrays}

    @jax.jit
    def compiled(values: dict[str, PyTree]) -> Refit:
        leaves, allowed = changes_to(tuple(values)).leaves(values)
        found = refit(problem.objective, start, leaves, tuple(sorted(asked)))
        return Refit(
            trimmed(found.estimate), trimmed(found.se), found.nll, found.converged & allowed
        )

    def solve(**values: PyTree) -> Refit:
        require_double_precision()
        return compiled(changes_to(tuple(sorted(values))).checked(values))

    return solve
