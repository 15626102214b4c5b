"""Running one fit, or many side by side, from the same sequential code.

A task is a generator that yields each `Call` that it needs and is sent the result. Run alone,
its calls are made one by one. Run with others, like calls are stacked and vmapped, so a task
that needs more rounds than the rest costs only its own places in later chunks.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish.inference.runtime.devices import current_device, on_cpu, one_blas_thread, usable_cores
from jaxfish.inference.runtime.kernels import Call, Executable, Signature, executable

T = TypeVar("T")
Item = TypeVar("Item")
Task = Generator[Call, PyTree, T]

_CHUNKS_IN_PROGRESS = 32  # bounds the memory that unfinished tasks hold


def run(task: Task[T]) -> T:
    result = None
    try:
        while True:
            result = task.send(result).run()
    except StopIteration as stop:
        return stop.value


def run_calls(calls: list[Call]) -> list[PyTree]:
    """Like calls, side by side: on a CPU's threads, or else as one batch."""
    if not on_cpu():
        return _run_chunk(executable(calls[0].signature, len(calls)), calls, len(calls))
    return _on_all_cores(Call.run, calls)


def run_many(tasks: Iterable[Task[T]], chunk_size: int) -> list[T]:
    """In chunks of 1, each core runs whole tasks, and nothing more has to be compiled."""
    if chunk_size > 1:
        return _run_stacked(tasks, chunk_size)
    with one_blas_thread():
        return _on_all_cores(run, tasks)


def _on_all_cores(function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
    """Map over the items in threads, each of which uses the caller's device."""
    device = current_device()

    def run_here(item: Item) -> T:
        with jax.default_device(device), jax.enable_x64(True):
            return function(item)

    pool = ThreadPoolExecutor(usable_cores())
    try:
        return list(pool.map(run_here, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _run_stacked(tasks: Iterable[Task[T]], chunk_size: int) -> list[T]:
    finished: dict[int, T] = {}
    waiting: dict[int, tuple[Task[T], Call]] = {}
    queue = enumerate(tasks)

    def resume(number: int, task: Task[T], result: PyTree) -> None:
        try:
            waiting[number] = task, task.send(result)
        except StopIteration as stop:
            finished[number] = stop.value

    with ThreadPoolExecutor(usable_cores() if on_cpu() else 1) as pool:
        while True:
            while len(waiting) < _CHUNKS_IN_PROGRESS * chunk_size and (new := next(queue, None)):
                resume(*new, None)
            if not waiting:
                return [finished[number] for number in sorted(finished)]
            running = []
            for signature, numbers in _chunks({n: c for n, (_, c) in waiting.items()}, chunk_size):
                calls = [waiting[number][1] for number in numbers]
                compiled = executable(signature, chunk_size)
                running.append((numbers, pool.submit(_run_chunk, compiled, calls, chunk_size)))
            for numbers, results in running:
                for number, result in zip(numbers, results.result(), strict=True):
                    resume(number, waiting.pop(number)[0], result)


def _chunks(calls: dict[int, Call], size: int) -> Iterator[tuple[Signature, list[int]]]:
    alike = defaultdict(list)
    for number in sorted(calls, key=lambda number: calls[number].effort):
        alike[calls[number].signature].append(number)
    for signature, numbers in alike.items():
        for first in range(0, len(numbers), size):
            yield signature, numbers[first : first + size]


def _run_chunk(compiled: Executable, calls: list[Call], size: int) -> list[PyTree]:
    filled = itertools.islice(itertools.cycle(calls), size)  # one size, so one compilation
    stacked = [np.stack(leaves) for leaves in zip(*(call.leaves for call in filled), strict=True)]
    leaves, structure = jax.tree.flatten(compiled(stacked))
    return [
        jax.tree.unflatten(structure, [np.array(x[i]) for x in leaves]) for i in range(len(calls))
    ]
