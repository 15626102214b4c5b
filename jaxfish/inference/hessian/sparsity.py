"""Which inputs each output of a function can depend on, read from its program.

The function's tangent map is linear, so its jaxpr has few kinds of operation. Each array in it
gets a boolean matrix, a row for each element and a column for each input. Only indices
are ever evaluated, so no entry is dropped because some value happens to be zero, or because a
branch is not taken. An operation without a rule is taken to mix everything.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jaxfish.inference.hessian import patterns
from jaxfish.inference.hessian.loops import Loop
from jaxfish.inference.hessian.patterns import Pattern

Variable = Any  # of a jaxpr, or a literal: JAX has no public type for the two
Known = Callable[[], Any]  # a value to compute on demand; it gives None if it cannot be known
Value: TypeAlias = Pattern | Known

_ELEMENTWISE = {
    *("add", "add_any", "sub", "neg", "mul", "div", "select_n"),
    *("convert_element_type", "copy", "real", "imag", "conj", "name"),
}
# Each output element is a copy of one element of the leading operands; the rest are indices.
_MOVES = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"), 1),
    **dict.fromkeys(("slice", "dynamic_slice", "gather", "split", "unstack"), 1),
    **dict.fromkeys(("pad", "dynamic_update_slice"), 2),
    **dict.fromkeys(("concatenate", "stack"), None),
}
_CALLS = {"jit", "pjit", "closed_call", "remat2", "custom_jvp_call"}


def jacobian_pattern(
    function: Callable[[Array, PyTree], PyTree], size: int, context: PyTree, consulted: set[int]
) -> Pattern:
    """The pattern of `function(x, context)` in a vector x.

    It holds for any context that agrees with this one in the leaves added to `consulted`.
    """

    def consult(number: int, leaf: PyTree) -> PyTree:
        consulted.add(number)
        return leaf if is_concrete(leaf) else None

    def tangent(direction: Array, x: Array, context: PyTree) -> PyTree:
        return jax.jvp(lambda x: function(x, context), (x,), (direction,))[1]

    closed = jax.make_jaxpr(tangent)(np.zeros(size), np.zeros(size), context)
    leaves = [functools.partial(consult, *pair) for pair in enumerate(jax.tree.leaves(context))]
    inputs = [patterns.identity(size), _known(None), *leaves]
    with jax.ensure_compile_time_eval():  # a caller may be tracing; the indices are not
        (result,) = _Analysis(size).run(closed, inputs)
    return result if isinstance(result, Pattern) else patterns.empty(closed.out_avals[0].size, size)


def is_concrete(leaf: object) -> bool:
    """Whether a leaf has values from which to work out indices."""
    return not isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct)


class _Analysis:
    def __init__(self, columns: int) -> None:
        self.columns = columns

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr: Jaxpr = getattr(program, "jaxpr", program)
        constants = [c if is_concrete(c) else None for c in getattr(program, "consts", ())]
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*map(_known, constants), *inputs], strict=True)
        )

        def read(variable: Variable) -> Value:
            return _known(variable.val) if isinstance(variable, Literal) else values[variable]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(variable) for variable in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _apply(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(params.get("jaxpr", params.get("call_jaxpr")), inputs)
        if not any(isinstance(value, Pattern) for value in inputs):
            return _evaluate_lazily(equation, inputs)
        if name == "custom_linear_solve":  # its operands are those of four programs, then b
            *before, own, after = params["const_lengths"]
            first = sum(before)
            return self.run(
                params["jaxprs"].solve, inputs[first : first + own] + inputs[first + own + after :]
            )
        rules: dict[str, Callable[[JaxprEqn, list[Value]], Sequence[Value] | None]] = {
            **dict.fromkeys(_ELEMENTWISE, self._elementwise),
            **dict.fromkeys(_MOVES, self._move),
            **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), self._scatter),
            **dict.fromkeys(("cumsum", "triangular_solve"), self._mix_along_axis),
            "reduce_sum": self._reduce_sum,
            "dot_general": self._dot_general,
            "cond": self._cond,
            "scan": self._scan,
        }
        rule = rules.get(name, self._mix)
        return rule(equation, inputs) or self._mix(equation, inputs)

    def _pattern(self, value: Value, variable: Variable) -> Pattern:
        return (
            value
            if isinstance(value, Pattern)
            else patterns.empty(variable.aval.size, self.columns)
        )

    def _mix(self, equation: JaxprEqn, inputs: list[Value]) -> list[Pattern]:
        pooled = patterns.pool(
            patterns.stack(map(self._pattern, inputs, equation.invars), self.columns)
        )
        return [patterns.take(pooled, np.zeros(_size(out), int)) for out in equation.outvars]

    def _mix_along_axis(self, equation: JaxprEqn, inputs: list[Value]) -> list[Pattern] | None:
        *others, operand = inputs
        if not isinstance(operand, Pattern) or any(isinstance(x, Pattern) for x in others):
            return None
        axis = equation.params.get("axis", -2 if equation.params.get("left_side") else -1)
        ids = _ids(equation.outvars[0])
        lines = np.broadcast_to(ids.min(axis, keepdims=True, initial=ids.size), ids.shape)
        return [patterns.take(patterns.collect(operand, lines, ids.size), lines)]

    def _elementwise(self, equation: JaxprEqn, inputs: list[Value]) -> list[Pattern]:
        shape = _shape(equation.outvars[0])
        return [
            patterns.union(
                value
                if _shape(variable) == shape
                else patterns.take(value, np.broadcast_to(_ids(variable), shape))
                for variable, value in zip(equation.invars, inputs, strict=True)
                if isinstance(value, Pattern)
            )
        ]

    def _move(self, equation: JaxprEqn, inputs: list[Value]) -> list[Pattern] | None:
        """Run the operation on its operands' row numbers, to see where each one lands."""
        count = _MOVES[equation.primitive.name] or len(inputs)
        operands, indices = equation.invars[:count], _values(inputs[count:])
        if indices is None:
            return None
        offsets = np.cumsum([1, *map(_size, operands)])
        numbered = [_ids(v) + float(offset) for v, offset in zip(operands, offsets, strict=False)]
        params = equation.params | ({"fill_value": 0} if "fill_value" in equation.params else {})
        stacked = patterns.stack(
            [patterns.empty(1, self.columns), *map(self._pattern, inputs, operands)], self.columns
        )
        moved = equation.primitive.bind(*numbered, *indices, **params)
        moved = moved if equation.primitive.multiple_results else [moved]
        return [patterns.take(stacked, np.asarray(rows).astype(int)) for rows in moved]

    def _reduce_sum(self, equation: JaxprEqn, inputs: list[Value]) -> list[Pattern]:
        operand, out = equation.invars[0], equation.outvars[0]
        targets = np.broadcast_to(
            np.expand_dims(_ids(out), equation.params["axes"]), _shape(operand)
        )
        return [patterns.collect(self._pattern(inputs[0], operand), targets, _size(out))]

    def _scatter(self, equation: JaxprEqn, inputs: list[Value]) -> list[Pattern] | None:
        (operand, _, updates), indices = equation.invars, _values(inputs[1:2])
        if indices is None:
            return None

        def scatter(values: Array) -> Array:
            numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
            return lax.scatter_add(
                jnp.zeros(_shape(operand)), indices[0], values, numbers, mode=mode
            )

        (targets,) = jax.linear_transpose(scatter, np.zeros(_shape(updates)))(_ids(operand) + 1.0)
        added = patterns.collect(
            self._pattern(inputs[2], updates), np.asarray(targets).astype(int), _size(operand) + 1
        )
        return [self._pattern(inputs[0], operand) + added[1:]]

    def _dot_general(self, equation: JaxprEqn, inputs: list[Value]) -> list[Pattern]:
        contracted, batch = equation.params["dimension_numbers"]
        shape, parts = _shape(equation.outvars[0]), []
        for side, (variable, value) in enumerate(zip(equation.invars, inputs, strict=True)):
            if not isinstance(value, Pattern):
                continue
            sizes = _shape(variable)
            own = [
                axis for axis in range(len(sizes)) if axis not in (*contracted[side], *batch[side])
            ]
            order = [*batch[side], *own, *contracted[side]]
            kept = [sizes[axis] for axis in (*batch[side], *own)]
            rows = patterns.take(value, _ids(variable).transpose(order))
            terms = math.prod(sizes[axis] for axis in contracted[side])
            summed = patterns.collect(
                rows, np.arange(math.prod(kept)).repeat(terms), math.prod(kept)
            )
            # The output's axes are the batch's, then the left operand's, then the right's.
            at, others = len(batch[side]) if side else len(kept), len(shape) - len(kept)
            spread = np.arange(math.prod(kept)).reshape([*kept[:at], *[1] * others, *kept[at:]])
            parts.append(patterns.take(summed, np.broadcast_to(spread, shape)))
        return [patterns.union(parts)]

    def _cond(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        branches = [self.run(branch, inputs[1:]) for branch in equation.params["branches"]]
        return [_either(results) for results in zip(*branches, strict=True)]

    def _scan(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value] | None:
        """Analyse the body once, then apply its pattern to all the steps together."""
        body, steps = equation.params["jaxpr"], equation.params["length"]
        constants, carries = _constants_and_carries(equation.params)
        if steps == 0:
            return None
        edges = np.cumsum([0, *(aval.size for aval in body.in_avals)])
        inner, local = _Analysis(edges[-1]), patterns.identity(edges[-1])
        live = [isinstance(value, Pattern) for value in inputs]
        while True:  # a carry may depend on the inputs only from the second step on
            arguments = [
                local[edges[i] : edges[i + 1]]
                if live[i]
                else inputs[i]
                if i < constants
                else _known(None)
                for i in range(len(inputs))
            ]
            results = inner.run(body, arguments)
            waking = [constants + i for i in range(carries) if isinstance(results[i], Pattern)]
            if all(live[i] for i in waking):
                break
            live = [was or i in waking for i, was in enumerate(live)]

        def rows(values: Sequence[Value], variables: Sequence[Variable], of: _Analysis) -> Pattern:
            return patterns.stack(map(of._pattern, values, variables), of.columns)

        outer, split = equation.invars, constants + carries
        loop = Loop(
            steps,
            equation.params["reverse"],
            constants=rows(inputs[:constants], outer, self),
            initial=rows(inputs[constants:split], outer[constants:], self),
            scanned=list(map(self._pattern, inputs[split:], outer[split:])),
            update=rows(results[:carries], equation.outvars, inner),
        )
        final, spans = loop.final_carry(), edges[constants:] - edges[constants]
        return [
            _known(None) if not isinstance(result, Pattern)
            else final[spans[i] : spans[i + 1]] if i < carries
            else loop.stacked(result)
            for i, result in enumerate(results)
        ]  # fmt: skip


def _constants_and_carries(params: dict[str, Any]) -> tuple[int, int]:
    """How many of each a scan has. From JAX 0.11, its operands are described by a tree."""
    if "ft_in" not in params:
        return params["num_consts"], params["num_carry"]
    constants, carries, _ = params["ft_in"].unpack()
    return len(constants), len(carries)


def _evaluate_lazily(equation: JaxprEqn, inputs: list[Value]) -> list[Known]:
    @functools.cache
    def results() -> PyTree:
        values = _values(inputs)
        if values is None or equation.effects:
            return [None] * len(equation.outvars)
        variables: Sequence[Variable] = equation.invars
        typed = [np.asarray(x, v.aval.dtype) for x, v in zip(values, variables, strict=True)]
        result = equation.primitive.bind(*typed, **equation.params)
        return result if equation.primitive.multiple_results else [result]

    return [functools.partial(lambda i: results()[i], i) for i in range(len(equation.outvars))]


def _known(value: object) -> Known:
    return lambda: value


def _values(inputs: Sequence[Value]) -> list[Any] | None:
    values = [None if isinstance(value, Pattern) else value() for value in inputs]
    return None if any(value is None for value in values) else values


def _either(values: Sequence[Value]) -> Value:
    found = [value for value in values if isinstance(value, Pattern)]
    return patterns.union(found) if found else _known(None)


def _shape(variable: Variable) -> tuple[int, ...]:
    return variable.aval.shape


def _size(variable: Variable) -> int:
    return math.prod(_shape(variable))


def _ids(variable: Variable) -> np.ndarray:
    return np.arange(_size(variable)).reshape(_shape(variable))
