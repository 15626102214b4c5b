"""Large calculations that JAX treats as single operations.

An `Operation` has two forms that give the same result. Given plain arrays, it runs on the host
with kernels from jaxfish's cache, so nothing is traced, and nothing is compiled twice. Inside a
caller's `jax.jit` it becomes part of that program, with no call back to Python.

`jax.grad` and `jax.vmap` turn an operation into further operations, so they too use the cache
outside `jit`. That takes a JAX primitive: `custom_jvp` and `custom_vmap` always trace their
function, and tracing a whole fit takes several seconds.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree, PyTreeDef

from jaxfish.inference.runtime.devices import on_cpu, one_blas_thread
from jaxfish.inference.runtime.identity import Named
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.tasks import Task, run, run_many
from jaxfish.inference.trees import Leaves, leaves_of, with_leaves

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class Operation(abc.ABC):
    """A pure function from one pytree to another. Operations that are equal must do the same."""

    # Whether its time varies so much that a CPU should take a batch's members one at a time.
    uneven: ClassVar[bool] = False

    def __call__(self, arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        results = _operation_p.bind(*map(_strong, leaves), form=_Form(self, structure, ()))
        return jax.tree.unflatten(self.structure(), results)

    @abc.abstractmethod
    def structure(self) -> PyTreeDef:
        """Return the structure of the result, without computing it."""

    @abc.abstractmethod
    def traced(self, arguments: PyTree) -> PyTree:
        """Compute the result in JAX alone."""

    @abc.abstractmethod
    def on_host(self, arguments: PyTree) -> Task[PyTree]:
        """Compute the result from NumPy arrays."""

    @abc.abstractmethod
    def tangents(self, arguments: PyTree, result: PyTree, changes: Leaves) -> Leaves:
        """Return how the result's leaves change with the arguments'. Those left out stay put."""

    def shapes(self, arguments: PyTree) -> PyTree:
        return jax.eval_shape(functools.partial(_traced, self), arguments)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Derivative(Operation):
    """A linear map from changes in some named arrays to changes in others, or its transpose.

    Its arguments are the place where it is taken, and the changes. That place may hold results
    that save work, such as a Hessian. Its method `recomputed` must derive them afresh, so that
    derivatives of higher order follow them.
    """

    rule: Named  # takes the place, the changes by name, and the names of the results to return
    inputs: Shapes
    outputs: Shapes
    transposed: bool = False

    @classmethod
    def apply(
        cls, rule: Callable[..., Leaves], place: PyTree, changes: Leaves, like: Leaves
    ) -> Leaves:
        """Return the changes in the arrays `like`."""
        return cls(Named(rule), _shapes_of(changes), _shapes_of(like))((place, changes))

    @property
    def given(self) -> Shapes:
        return self.outputs if self.transposed else self.inputs

    def transpose(self, given: Leaves) -> "Derivative":
        """Return the transpose for just these results, so that no other's NaN can reach it."""
        kept: dict[str, Any] = {"inputs" if self.transposed else "outputs": _shapes_of(given)}
        return dataclasses.replace(self, transposed=not self.transposed, **kept)

    def structure(self) -> PyTreeDef:
        return jax.tree.structure(self.shapes(None))

    def shapes(self, arguments: PyTree) -> PyTree:
        return _outline(self.inputs if self.transposed else self.outputs)

    def traced(self, arguments: PyTree) -> PyTree:
        place, given = arguments

        def forward(changes: Leaves) -> Leaves:
            return self.rule.function(place, changes, [name for name, _ in self.outputs])

        if self.transposed:
            return jax.linear_transpose(forward, _outline(self.inputs))(given)[0]
        return forward(given)

    def on_host(self, arguments: PyTree) -> Task[PyTree]:
        return (yield Call(_derivative, self, *arguments))

    def tangents(self, arguments: PyTree, result: PyTree, changes: Leaves) -> Leaves:
        return _second_derivative(self, arguments, changes)


def _derivative(operation: Derivative, place: PyTree, given: Leaves) -> Leaves:
    return operation.traced((place, given))


@jax.jit
def _second_derivative(operation: Derivative, arguments: PyTree, changes: Leaves) -> Leaves:
    def exact(leaves: Leaves) -> Leaves:
        place, given = with_leaves(arguments, leaves)
        return operation.traced((place.recomputed(), given))

    values = {name: leaf for name, leaf in leaves_of(arguments).items() if name in changes}
    return jax.jvp(exact, (values,), (changes,))[1]


def _shapes_of(arrays: Leaves) -> Shapes:
    return tuple(sorted((name, np.shape(array)) for name, array in arrays.items()))


def _outline(shapes: Shapes) -> Leaves:
    return {name: jax.ShapeDtypeStruct(shape, np.float64) for name, shape in shapes}


def _strong(leaf: PyTree) -> PyTree:
    """Return an array whose type is not weak, which would make JAX trace the operation again."""
    if isinstance(leaf, jax.core.Tracer):
        return lax.convert_element_type(leaf, leaf.dtype) if leaf.weak_type else leaf
    return np.asarray(leaf)


@functools.partial(jax.jit, static_argnums=0)  # its shapes and its lowering share one trace
def _traced(operation: Operation, arguments: PyTree) -> PyTree:
    return operation.traced(arguments)


# The primitive, and how each of JAX's transformations treats it


@dataclasses.dataclass(frozen=True)
class _Form:
    """An operation on flat lists of arrays, under any number of `vmap`s."""

    operation: Operation
    arguments: PyTreeDef
    batches: tuple[tuple[bool, ...], ...]  # from the outermost `vmap`: the arrays that it maps

    def inner(self) -> "_Form":
        return dataclasses.replace(self, batches=self.batches[1:])

    def members(self, leaves: Sequence[Any]) -> Iterator[PyTree]:
        """Yield the arguments of each member of the batches."""
        if not self.batches:
            yield jax.tree.unflatten(self.arguments, leaves)
            return
        for row in range(self.sizes(leaves)[0]):
            pairs = zip(leaves, self.batches[0], strict=True)
            yield from self.inner().members([x[row] if mapped else x for x, mapped in pairs])

    def sizes(self, leaves: Sequence[Any]) -> tuple[int, ...]:
        """Return the size of each batch."""
        sizes = []
        for depth, mapped in enumerate(self.batches):
            leaf = mapped.index(True)
            sizes.append(leaves[leaf].shape[sum(outer[leaf] for outer in self.batches[:depth])])
        return tuple(sizes)


def _run(*leaves: Array, form: _Form) -> list[Array]:
    sizes = form.sizes(leaves)
    if sizes and (0 in sizes or not on_cpu()):
        return _compiled(*leaves, form=form)
    tasks = map(form.operation.on_host, form.members([np.asarray(leaf) for leaf in leaves]))
    with one_blas_thread():
        results = run_many(tasks, 1) if sizes else [run(next(tasks))]
    columns = zip(*map(jax.tree.leaves, results), strict=True)
    return jax.device_put([np.reshape(x, (*sizes, *np.shape(x[0]))) for x in columns])


@functools.partial(jax.jit, static_argnames="form")
def _compiled(*leaves: Array, form: _Form) -> list[Array]:
    return _operation_p.bind(*leaves, form=form)


def _shapes(*leaves: Any, form: _Form) -> list[jax.core.ShapedArray]:
    depths = np.sum(form.batches, 0, int) if form.batches else [0] * len(leaves)
    one = [jax.ShapeDtypeStruct(x.shape[n:], x.dtype) for x, n in zip(leaves, depths, strict=True)]
    results = jax.tree.leaves(form.operation.shapes(jax.tree.unflatten(form.arguments, one)))
    return [jax.core.ShapedArray((*form.sizes(leaves), *x.shape), x.dtype) for x in results]


def _inline(*leaves: Array, form: _Form, for_cpu: bool) -> list[Array]:
    if not form.batches:
        return jax.tree.leaves(_traced(form.operation, jax.tree.unflatten(form.arguments, leaves)))

    def member(rows: dict[int, Array]) -> list[Array]:
        own = [rows.get(number, leaf) for number, leaf in enumerate(leaves)]
        return _inline(*own, form=form.inner(), for_cpu=for_cpu)

    rows = {number: leaves[number] for number, mapped in enumerate(form.batches[0]) if mapped}
    return lax.map(member, rows) if for_cpu and form.operation.uneven else jax.vmap(member)(rows)


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, form: _Form
) -> tuple[list[Array], list[int]]:
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(leaves, axes, strict=True)]
    mapped = [axis is not None for axis in axes]
    if isinstance(form.operation, Derivative):
        # Each member gets its own changes, so that the transpose needs no sum over members.
        size = len(moved[mapped.index(True)])
        for number in range(-len(form.operation.given), 0):
            if not mapped[number]:
                moved[number] = lax.broadcast(moved[number], (size,))
                mapped[number] = True
    outer = dataclasses.replace(form, batches=(tuple(mapped), *form.batches))
    results = _operation_p.bind(*moved, form=outer)
    return results, [0] * len(results)


def _jvp(
    leaves: Sequence[Array], tangents: Sequence[Any], *, form: _Form
) -> tuple[list[Array], list[Any]]:
    moving = {
        number: tangent
        for number, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0
    }

    def member(leaves: list[Array], moving: dict[int, Array]) -> tuple[list[Array], PyTree]:
        arguments = jax.tree.unflatten(form.arguments, leaves)
        names = list(leaves_of(arguments))
        result = form.operation(arguments)
        changes = {names[number]: tangent for number, tangent in moving.items()}
        found = form.operation.tangents(arguments, result, changes)
        return jax.tree.leaves(result), [found.get(name) for name in leaves_of(result)]

    for mapped in reversed(form.batches):
        axes = [0 if each else None for each in mapped]
        member = jax.vmap(member, (axes, {number: axes[number] for number in moving}))
    results, found = member(list(leaves), moving)
    still = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [zero if x is None else x for x, zero in zip(found, still, strict=True)]


def _transpose(cotangents: Sequence[Any], *leaves: Any, form: _Form) -> list[Array | None]:
    operation = form.operation
    assert isinstance(operation, Derivative)
    count = len(leaves) - len(operation.given)
    pairs = zip(operation.shapes(None), cotangents, strict=True)
    given = {name: x for name, x in pairs if not isinstance(x, ad.Zero)}
    if not given:
        return [None] * len(leaves)

    def member(place: list[Array], given: Leaves) -> list[Array]:
        where = jax.tree.unflatten(form.arguments.children()[0], place)
        return jax.tree.leaves(operation.transpose(given)((where, given)))

    for mapped in reversed(form.batches):
        member = jax.vmap(member, ([0 if each else None for each in mapped[:count]], 0))
    found = zip(leaves[count:], member(list(leaves[:count]), given), strict=True)
    return [None] * count + [x if ad.is_undefined_primal(leaf) else None for leaf, x in found]


_operation_p = Primitive("jaxfish_operation")
_operation_p.multiple_results = True
_operation_p.def_impl(_run)
_operation_p.def_abstract_eval(_shapes)
mlir.register_lowering(_operation_p, mlir.lower_fun(functools.partial(_inline, for_cpu=False)))
mlir.register_lowering(
    _operation_p, mlir.lower_fun(functools.partial(_inline, for_cpu=True)), platform="cpu"
)
batching.primitive_batchers[_operation_p] = _batch
ad.primitive_jvps[_operation_p] = _jvp
ad.primitive_transposes[_operation_p] = _transpose
