"""The `jaxfish` process; also `python -m jaxfish`, for when the command is not on the PATH."""

import gc
import sys

from jaxfish.cli.main import main


def run() -> int:
    gc.freeze()  # keep JAX out of the searches for garbage
    gc.set_threshold(100_000)
    return main()


if __name__ == "__main__":
    sys.exit(run())
