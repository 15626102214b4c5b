"""Timing calls and whole processes."""

import os
import platform
import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

# Or this process would take most of a GPU's memory, and leave none to those that it starts.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


class Usage(NamedTuple):
    seconds: float
    gigabytes: float  # peak resident memory
    output: str


def median_seconds(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def process(command: Sequence[object], **environment: str) -> Usage:
    """GNU time reports the memory: a direct child's peak would start from this process's."""
    start = time.perf_counter()
    done = subprocess.run(
        ["/usr/bin/time", "--format=%M", *map(str, command)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return Usage(
        time.perf_counter() - start, int(done.stderr.split()[-1]) * 1024 / 1e9, done.stdout
    )


def machine() -> str:
    backend = f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"
    return f"{os.cpu_count()} cores, {platform.machine()}, {backend}"
