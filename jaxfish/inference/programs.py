"""A user's code as JAX traces it: what tells one program from another, and what can go wrong."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import checkify
from jax.extend.core import Literal

from jaxfish.errors import Grave
from jaxfish.inference.objective import Functions

_INDEXING = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")


def digest(program: Any) -> str:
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


def uses(program: Any, *operations: str) -> bool:
    names = (equation.primitive.name for part in _nested(program) for equation in _equations(part))
    return any(name.startswith(operations) for name in names)


def indexes(program: Any) -> bool:
    return uses(program, *_INDEXING)


def index_notes(functions: Functions, start: dict[str, Any], data: Any) -> list[str]:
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
def _checking(functions: Functions) -> Callable[..., Any]:
    def evaluate(p: dict[str, Any], data: Any) -> Any:
        data = functions.setup(data) if functions.setup else data
        return functions.nll(dict(p), data), functions.derived and functions.derived(dict(p), data)

    checked = checkify.checkify(evaluate, checkify.index_checks)
    return jax.jit(lambda p, data: checked(p, data)[0])


def _open(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def _equations(program: Any) -> list[Any]:
    return _open(program).eqns


def _nested(program: Any) -> Iterator[Any]:
    yield program
    for equation in _equations(program):
        for value in equation.params.values():
            for each in value if isinstance(value, tuple) else (value,):
                if hasattr(_open(each), "eqns"):
                    yield from _nested(each)
