"""The `jaxfish` process; also `python -m jaxfish`, for when the command is not on the PATH.

Whatever tunes the whole process is here, so that importing the library changes nothing.
"""

import gc
import sys

import jax

from jaxfish.interrupts import exit_on_ctrl_c

_NO_TRACEBACKS = {  # they are a seventh of a stored kernel, and serve only a profiler
    "jax_include_full_tracebacks_in_locations": False,
    "jax_traceback_in_locations_limit": 0,
}


def run() -> int:
    exit_on_ctrl_c()
    # Imports make many objects and no garbage: searching them would add a tenth to a fit.
    gc.disable()
    from jaxfish.cli.main import main

    gc.freeze()
    gc.set_threshold(100_000)
    gc.enable()
    for name in _NO_TRACEBACKS.keys() & jax.config.values:
        jax.config.update(name, _NO_TRACEBACKS[name])
    try:
        return main()
    finally:
        gc.freeze()  # or Python searches them all again as it ends


if __name__ == "__main__":
    sys.exit(run())
