"""A user's code as JAX traces it: what tells one program from another, and what can go wrong."""

import contextlib
import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, PyTree, Scalar

from jaxfish.aliases import Values
from jaxfish.errors import Grave, InputError
from jaxfish.inference.model.objective import Functions

_INDEXING = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")
_JAXS_OWN = re.compile(r"jax[/\\]_src[/\\](nn|numpy|scipy|lax[/\\]other)")

Program = Any  # a jaxpr, open or closed: versions of JAX differ in their classes


@dataclasses.dataclass(frozen=True)
class Trace:
    """Tracing anew costs little beside compiling, and notices when a variable that a function
    reads from outside has changed, which `jax.jit` would not."""

    digest: str
    shapes: PyTree  # of what the function returns
    indexes: bool
    again: Callable[[], "Trace"]

    @classmethod
    def of(cls, function: Callable[[PyTree, PyTree], PyTree], p: PyTree, data: PyTree) -> "Trace":
        outline = jax.eval_shape(lambda: data)

        def total(p: PyTree, data: PyTree) -> Scalar:
            return sum(map(jnp.sum, jax.tree.leaves(function(p, data))), jnp.zeros(()))

        try:  # JAX remembers what it traced by the function, so each time gets a new one
            program, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(p, outline)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "The model uses a parameter or a data value as a plain Python or NumPy number. "
                "Use jax.numpy in place of numpy and math, jnp.where in place of `if`, and "
                f"array shapes for sizes. JAX says: {str(error).splitlines()[0]}"
            ) from error
        found = digest(program)
        if _has_own_derivative(program):  # whose rule shows only in the derivative
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):
                found += digest(jax.make_jaxpr(jax.grad(total))(p, outline))
        again = functools.partial(cls.of, function, p, outline)
        return cls(found, shapes, uses(program, *_INDEXING), again)

    def guard(self, data: PyTree) -> PyTree:
        """A profile, say, compiles long after its fit, and must not get a different model."""
        if self.again().digest != self.digest:
            raise InputError(
                "A value that the model reads from outside has changed since this fit began. "
                "Fit again, or pass such values in the data."
            )
        return data


def digest(program: Program) -> str:
    """Of its text, which shows only the shapes of constants, and of every constant at any depth."""
    hashed = hashlib.sha256(re.sub(r"0x[0-9a-fA-F]+", "", str(program)).encode())  # no addresses
    for part in _nested(program):
        variables = [x for equation in _equations(part) for x in equation.invars]
        literals = [x.val for x in (*variables, *_open(part).outvars) if isinstance(x, Literal)]
        for constant in (*getattr(part, "consts", ()), *literals):
            if isinstance(constant, jax.core.Tracer):
                continue
            is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            hashed.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
    return hashed.hexdigest()


def uses(program: Program, *operations: str) -> bool:
    names = (equation.primitive.name for part in _nested(program) for equation in _equations(part))
    return any(name.startswith(operations) for name in names)


def index_notes(functions: Functions, start: Values, data: PyTree) -> list[str]:
    """JAX reads the nearest element for an index out of range, but leaves it out of gradients."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data)):
        return []
    try:
        found = _checking(functions)(start, data).get()
    except (NotImplementedError, TypeError, ValueError):  # checkify cannot follow every loop
        return []
    if not found:
        return []
    return [
        Grave(
            f"The model uses an index that is out of range ({found.splitlines()[0].strip(' .')}). "
            "JAX does not stop there, and the results are then wrong. Python counts from 0: "
            "subtract 1 from indices that count from 1, as R's do."
        )
    ]


@functools.lru_cache(maxsize=64)
def _checking(functions: Functions) -> Callable[..., PyTree]:
    def evaluate(p: dict[str, Array], data: PyTree) -> PyTree:
        data = functions.setup(data) if functions.setup else data
        return functions.nll(dict(p), data), functions.derived and functions.derived(dict(p), data)

    checked = checkify.checkify(evaluate, checkify.index_checks)
    return jax.jit(lambda p, data: checked(p, data)[0])


def _has_own_derivative(program: Program) -> bool:
    """JAX's own elementary functions have rules too, but those never change."""
    equations = (equation for part in _nested(program) for equation in _equations(part))
    calls = (x.params.get("call_jaxpr") for x in equations if "custom_" in x.primitive.name)
    return not all(_JAXS_OWN.search(str(getattr(_open(x), "debug_info", ""))) for x in calls)


def _open(program: Program) -> Program:
    return getattr(program, "jaxpr", program)


def _equations(program: Program) -> list[JaxprEqn]:
    return _open(program).eqns


def _nested(program: Program) -> Iterator[Program]:
    yield program
    for equation in _equations(program):
        for value in equation.params.values():
            for each in value if isinstance(value, tuple) else (value,):
                if hasattr(_open(each), "eqns"):
                    yield from _nested(each)
