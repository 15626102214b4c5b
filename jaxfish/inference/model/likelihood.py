"""A model of one's own: a plain JAX function of named parameters."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxfish.aliases import Numbers, Values
from jaxfish.errors import InputError, Message, require_known
from jaxfish.inference.distributions.priors import Prior
from jaxfish.inference.model import programs
from jaxfish.inference.model.given_data import as_arrays, with_constants_restored, with_static
from jaxfish.inference.model.objective import Functions
from jaxfish.inference.model.parameters import Parameter, as_shape
from jaxfish.inference.model.problem import AbstractModel, Arrays, Problem
from jaxfish.inference.model.quantities import Quantity


class Model(AbstractModel):
    """A joint negative log-likelihood, and what to do with each of its parameters.

    Args:
        nll: `nll(p, data)` returns a scalar, or a dict of named terms that are all summed.
            `p` is a dict of arrays with the keys of `start`.
        start: every parameter's starting value, which also fixes its shape.
        random: the parameters to integrate out.
        derived: `derived(p, data)` returns a dict of arrays to report with standard errors.
        bounds: `(lower, upper)` for fixed effects; each a number, an array or None.
        priors: a distribution from `jaxfish.priors` for any parameter.
        share: an array of labels for any parameter; elements with equal labels are one value.
        simulate: `simulate(key, p, data)` draws new random effects and then new observations,
            and returns the entries of `data` that change; and, if wished, those random effects.
        static: entries of the data whose whole numbers may set sizes, slices and tests. Other
            values of them compile the model again.

    Example:
        >>> model = jf.Model(lambda p, y: ((y - p["mean"]) ** 2).sum() / 2, start={"mean": 0.0})
        >>> print(jf.fit(model, np.array([1.0, 2.0, 6.0])).estimate["mean"].round(3))
        3.0
    """

    _static: Sequence[str] = ()  # set only if given, as a study's folder knows a model by its vars

    def __init__(
        self,
        nll: Callable[[dict[str, Array], PyTree], ArrayLike | Mapping[str, ArrayLike]],
        start: Values,
        random: Iterable[str] = (),
        derived: Callable[[dict[str, Array], PyTree], Mapping[str, ArrayLike]] | None = None,
        *,
        bounds: Mapping[str, tuple[Numbers | None, Numbers | None]] | None = None,
        priors: Mapping[str, Prior] | None = None,
        share: Values | None = None,
        simulate: Callable[[Array, dict[str, Array], PyTree], PyTree] | None = None,
        static: Iterable[str] = (),
    ) -> None:
        if not callable(nll) or not all(f is None or callable(f) for f in (derived, simulate)):
            raise InputError(
                "nll, derived and simulate must be functions. See help(jaxfish.Model)."
            )
        if not isinstance(start, Mapping):
            raise InputError(f"start is {start!r}. Give a dict of values by parameter name.")
        random = [random] if isinstance(random, str) else list(random or ())
        bounds, priors, share = bounds or {}, priors or {}, share or {}
        options = {"random": random, "bounds": bounds, "priors": priors, "share": share}
        for option, names in options.items():
            require_known(f"parameter in {option}:", names, start)
        self._nll, self._derived, self._simulator = nll, derived, simulate
        if names := [static] if isinstance(static, str) else list(static):
            self._static = names
        self._parameters = {
            name: _parameter(
                name, value, name in random, bounds.get(name), priors.get(name), share.get(name)
            )
            for name, value in start.items()
        }

    def _problem(self, data: PyTree) -> Problem:
        data = with_static(as_arrays(data), self._static)
        trace = programs.Trace.of(self._every_function, self._start, data)
        shapes = self._derived_shapes(*trace.shapes[:2])
        quantities = {
            name: Quantity.numbered(name, np.shape(p.start), bounds=_range(p))
            for name, p in self._parameters.items()
        } | {name: Quantity.numbered(name, shape) for name, shape in shapes.items()}
        key = (id(self._nll), id(self._derived), id(self._simulator), trace.digest)
        shown = [
            n for n in quantities if n not in self._parameters or not self._parameters[n].random
        ]
        functions = Functions(
            key,
            self._nll,
            self._derived,
            lambda data: with_constants_restored(jax.tree.map(jnp.asarray, trace.guard(data))),
            self._simulator and self._simulate,
        )
        functions, notes = trace.prepare(functions, self._start, data)
        return Problem(
            name="model",
            functions=functions,
            earlier_notes=trace.notes,
            notes=notes,
            review=functools.partial(_undefined, list(shapes)),
            data=data,
            parameters=self._parameters,
            quantities=quantities,
            headline=shown,
            as_given=with_constants_restored,
            saves_model=False,
            figures=[name for name, quantity in quantities.items() if len(quantity.axes) == 1],
        )

    @property
    def _start(self) -> dict[str, PyTree]:
        return {name: parameter.start for name, parameter in self._parameters.items()}

    def _simulate(
        self, key: Array, p: dict[str, Array], data: PyTree
    ) -> tuple[PyTree, dict[str, Array]]:
        assert self._simulator is not None
        new = self._simulator(key, dict(p), with_constants_restored(data))
        if not isinstance(data, Mapping):
            return new, {}
        if not isinstance(new, Mapping):
            raise InputError("simulate must return a dict of the data that change, as in {'y': y}.")
        random = [name for name, each in self._parameters.items() if each.random]
        require_known("entry of the data from simulate:", new, [*data, *random])
        changed = {n: value for n, value in new.items() if jax.tree.leaves(data.get(n))}
        return {**data, **changed}, {n: value for n, value in new.items() if n not in data}

    def _every_function(self, p: dict[str, Array], data: PyTree) -> tuple[PyTree, PyTree]:
        if self._simulator:
            self._simulate(jax.random.key(0), p, data)
        data = with_constants_restored(data)
        derived = self._derived(dict(p), data) if self._derived else {}
        if not isinstance(derived, Mapping):
            raise InputError("derived must return a dict, such as {'total': p['u'].sum()}.")
        return self._nll(p, data), {name: jax.numpy.asarray(x) for name, x in derived.items()}

    def _derived_shapes(self, nll: PyTree, derived: PyTree) -> dict[str, tuple[int, ...]]:
        if not isinstance(nll, Mapping) and getattr(nll, "shape", None) != ():
            raise InputError(
                f"nll must return one number, but returns {getattr(nll, 'shape', nll)}. "
                "Sum the terms, as in -logpdf(...).sum(), or return a dict of named terms."
            )
        if clash := sorted(set(derived) & set(self._parameters)):
            raise InputError(f"'{clash[0]}' is both a parameter and derived. Rename one of them.")
        return {name: x.shape for name, x in derived.items()}


def _undefined(derived: list[str], estimate: Arrays, se: Arrays) -> list[str]:
    return [
        Message.caution(
            "derived_not_finite",
            f"The derived quantity '{name}' is not finite at the estimates. Look in derived for "
            "the logarithm or root of a negative number, or a division by 0.",
        )
        for name in derived
        if not np.isfinite(estimate[name]).all()
    ]


def _parameter(
    name: str,
    start: Numbers,
    random: bool,
    bounds: tuple[Numbers | None, Numbers | None] | None,
    prior: Prior | None,
    groups: Numbers | None,
) -> Parameter:
    if prior is not None and not isinstance(prior, Prior):
        raise InputError(f"priors['{name}'] is {prior!r}. Give one from jaxfish.priors.")
    if bounds is not None and random:
        raise InputError(
            f"'{name}' is a random effect, and the Laplace approximation cannot bound it. "
            "Transform it in the model, with exp for example."
        )
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise InputError(f"bounds['{name}'] is {bounds!r}. Give a pair, (lower, upper).") from None
    start = as_shape(f"start['{name}']", start, None)
    return Parameter(
        start,
        random,
        as_shape(f"The lower bound of '{name}'", -np.inf if lower is None else lower, start.shape),
        as_shape(f"The upper bound of '{name}'", np.inf if upper is None else upper, start.shape),
        groups=groups,
        prior=prior,
    )


def _range(parameter: Parameter) -> tuple[Numbers, Numbers]:
    low, high = parameter.prior.support if parameter.prior else (-np.inf, np.inf)
    return np.maximum(parameter.lower, low), np.minimum(parameter.upper, high)
