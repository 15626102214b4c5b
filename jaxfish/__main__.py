"""The `jaxfish` process; also `python -m jaxfish`, for when the command is not on the PATH."""

import atexit
import gc
import os
import sys

from jaxfish.cli.main import main


def run() -> int:
    gc.freeze()  # keep JAX out of the searches for garbage
    gc.set_threshold(100_000)
    status = main()
    if sys.argv[1:2] in (["assess"], ["fit"]):  # taking JAX apart would add a tenth to its time
        sys.stdout.flush()
        atexit.register(os._exit, status)  # runs once every thread has ended
    return status


if __name__ == "__main__":
    sys.exit(run())
