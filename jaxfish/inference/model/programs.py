"""A user's code as JAX traces it: what tells one program from another, and what can go wrong."""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import re
import sys
import threading
import traceback
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import Literal
from jaxtyping import Array, PyTree, Scalar

from jaxfish.aliases import Values
from jaxfish.errors import Grave, InputError, quietly, warn
from jaxfish.inference.hessian.determinants import is_determinant, without_determinants
from jaxfish.inference.jaxprs import (
    Program,
    equations,
    nested,
    opened,
    source_line,
    users_line,
    uses,
)
from jaxfish.inference.model.objective import Functions
from jaxfish.inference.model.rewriting import is_troublesome

_INDEXING = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")
_JAXS_OWN = re.compile(
    r"jax[/\\]_src[/\\](nn|numpy|scipy|lax[/\\]other)|jaxfish[/\\]inference[/\\]"
)
_LONG = 2000  # operations; a program this long takes a minute or more to compile
_PATIENCE = 5.0  # the seconds that tracing may take before it is remarked on


@dataclasses.dataclass(frozen=True)
class Trace:
    """Tracing anew costs little beside compiling, and notices when a variable that a function
    reads from outside has changed, which `jax.jit` would not."""

    digest: str
    shapes: PyTree  # of what the function returns
    indexes: bool
    indexes_in_loops: bool
    troublesome: bool
    has_determinant: bool
    notes: list[str]  # which have been issued
    again: Callable[[], "Trace"]

    @classmethod
    def of(cls, function: Callable[[PyTree, PyTree], PyTree], p: PyTree, data: PyTree) -> "Trace":
        outline = jax.eval_shape(lambda: data)

        def total(p: PyTree, data: PyTree) -> Scalar:
            return sum(map(jnp.sum, jax.tree.leaves(function(p, data))), jnp.zeros(()))

        try:  # JAX remembers what it traced by the function, so each time gets a new one
            with _speaking_up() as said:
                fresh = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)
                program, shapes = fresh(p, outline)
        except (TypeError, IndexError) as error:
            if not isinstance(error, jax.errors.JAXTypeError) and "Tracer" not in str(error):
                raise
            raise InputError(
                "The model uses a parameter or a data value as a plain Python or NumPy number. "
                "Use jax.numpy in place of numpy and math, and jnp.where in place of `if`. Take "
                "sizes from array shapes, or name them in a Model's static. "
                f"JAX says: {str(error).splitlines()[0]}"
            ) from error
        notes = said or _size_notes(program)
        if not said:
            warn(notes)  # now, since all that follows is slow
        found = digest(program)
        if _has_own_derivative(program):  # whose rule shows only in the derivative
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):
                found += digest(jax.make_jaxpr(jax.grad(total))(p, outline))
        again = functools.partial(cls.of, function, p, outline)
        indexes = uses(program, *_INDEXING)
        determinant = any(map(is_determinant, equations(program)))
        loops, troublesome = (
            _indexes_in_loops(program),
            any(map(is_troublesome, equations(program))),
        )
        return cls(found, shapes, indexes, loops, troublesome, determinant, notes, again)

    def guard(self, data: PyTree) -> PyTree:
        """A profile, say, compiles long after its fit, and must not get a different model."""
        with quietly():
            digest = self.again().digest
        if digest != self.digest:
            raise InputError(
                "A value that the model reads from outside has changed since this fit began. "
                "Fit again, or pass such values in the data."
            )
        return data


def digest(program: Program) -> str:
    """Of its text, which shows only the shapes of constants, and of every constant at any depth."""
    hashed = hashlib.sha256(re.sub(r"0x[0-9a-fA-F]+", "", str(program)).encode())  # no addresses
    for part in nested(program):
        variables = [x for equation in opened(part).eqns for x in equation.invars]
        literals = [x.val for x in (*variables, *opened(part).outvars) if isinstance(x, Literal)]
        for constant in (*getattr(part, "consts", ()), *literals):
            if isinstance(constant, jax.core.Tracer):
                continue
            is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            hashed.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
    return hashed.hexdigest()


def _indexes_in_loops(program: Program) -> bool:
    steps = equations(program, skipping=is_determinant)
    return any(uses(x.params["jaxpr"], *_INDEXING) for x in steps if x.primitive.name == "scan")


@contextlib.contextmanager
def _speaking_up() -> Iterator[list[str]]:
    """Warn from another thread if tracing drags on, since it may take minutes."""
    traced, said = threading.get_ident(), []

    def speak() -> None:
        stack = traceback.walk_stack(sys._current_frames()[traced])
        said.append(_unrolled(users_line((f.f_code.co_filename, line) for f, line in stack)))
        warn(said)

    timer = threading.Timer(_PATIENCE, contextvars.copy_context().run, [speak])
    timer.start()
    try:
        yield said
    finally:
        timer.cancel()
        timer.join()


def _size_notes(program: Program) -> list[str]:
    steps = opened(program).eqns
    if len(steps) < _LONG:
        return []
    lines = collections.Counter(map(source_line, steps[:: len(steps) // 199]))
    return [_unrolled(lines.most_common(1)[0][0])]


def _unrolled(line: str) -> str:
    return (
        f"A Python loop seems to repeat {line or 'part of the model'} many times. JAX compiles "
        "each pass as separate code, which can take many minutes. Work on whole arrays, as in "
        "`u[1:] - u[:-1]`; or in place of `for t in range(a, b): total += f(t)`, write "
        "`total = jax.lax.fori_loop(a, b, lambda t, total: total + f(t), total)`."
    )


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

    checked = checkify.checkify(without_determinants(evaluate), checkify.index_checks)
    return jax.jit(lambda p, data: checked(p, data)[0])


def _has_own_derivative(program: Program) -> bool:
    """JAX's functions and the engine's have rules too, but those never change."""
    calls = (
        x.params.get("call_jaxpr") for x in equations(program) if "custom_" in x.primitive.name
    )
    return not all(_JAXS_OWN.search(str(getattr(opened(x), "debug_info", ""))) for x in calls)
