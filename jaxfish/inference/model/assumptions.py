"""What a fit takes as given: where each value enters the objective, and where the user set it."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import PyTree

from jaxfish.inference.distributions.priors import OfExp, Prior, Uniform

Place = tuple[Hashable, ...]  # attributes and keys, from a `Request` down


class Move(NamedTuple):
    """A unit more of an input adds `rate` to `leaf[where]`. `held.x` is the held parameter x."""

    leaf: str  # of the `Objective`, such as "data.life.linf"
    where: tuple[Any, ...] = ()
    rate: float | np.ndarray = 1.0


class Assumption(NamedTuple):
    value: float
    moves: tuple[Move, ...]
    place: Place | None = None
    logged: bool = False  # whether `place` holds its logarithm


def leaf_name(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def leaves_of(tree: PyTree) -> dict[str, PyTree]:
    return {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def with_leaves(tree: PyTree, leaves: Mapping[str, PyTree]) -> PyTree:
    return jax.tree.map_with_path(lambda path, leaf: leaves.get(leaf_name(path), leaf), tree)


def option_inputs(model: object, *names: str) -> dict[str, Assumption]:
    """Options that go into a model's data under their own names."""
    return {n: Assumption(getattr(model, n), (Move(f"data.{n}"),), ("model", n)) for n in names}


def data_inputs(data: PyTree, arrays: list[str]) -> dict[str, Assumption]:
    """A user's data: its single real numbers, and each element of `arrays`."""
    inputs = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        name = leaf_name(path)
        if leaf.dtype.kind == "f" and (leaf.ndim == 0 or name in arrays):
            keys = (getattr(k, "key", getattr(k, "name", getattr(k, "idx", None))) for k in path)
            place, whole = ("data", *keys), f"data.{name}".removesuffix(".")
            for index in np.ndindex(leaf.shape):
                label = f"{name or 'data'}{list(index) or ''}"
                inputs[label] = Assumption(
                    float(leaf[index]), (Move(whole, index),), (*place, *index)
                )
    return inputs


def prior_inputs(name: str, prior: Prior, leaf: str | None = None) -> dict[str, Assumption]:
    """A uniform prior's ends matter only as bounds. `leaf` is for one that is kept in the data."""
    leaf = leaf or f"priors.{name}"
    if isinstance(prior, OfExp):
        name, leaf, prior = name.removeprefix("log_"), f"{leaf}.prior", prior.prior
    arguments = {} if isinstance(prior, Uniform) else vars(prior)
    return {
        f"prior on {name}: {key}": Assumption(value, (Move(f"{leaf}.{key}"),))
        for key, value in arguments.items()
    }


def held_input(name: str, index: tuple[int, ...], value: float, logged: bool) -> Assumption:
    natural = math.exp(value) if logged else value
    move = Move(f"held.{name}", index, 1 / natural if logged else 1.0)
    return Assumption(natural, (move,), ("fix", name, *index), logged)


def replaced(whole: PyTree, place: Place, value: object) -> PyTree:
    """A copy of `whole` with `value` at `place`. A dataclass checks its new value."""
    if not place:
        return value
    key: Any = place[0]
    if isinstance(whole, Mapping):
        return {**whole, key: replaced(whole.get(key), place[1:], value)}
    if isinstance(key, str):
        changed = {key: replaced(getattr(whole, key), place[1:], value)}
        return getattr(whole, "_replace", partial(dataclasses.replace, whole))(**changed)
    items = np.array(whole) if isinstance(whole, np.ndarray) else list(whole)
    items[key] = replaced(whole[key], place[1:], value)
    return tuple(items) if isinstance(whole, tuple) else items
