"""Fits a second in a study of LIME, on whatever device JAX finds. It needs no other program.

Give a number of replicates to change the default: `python -m benchmarks.throughput 4096`.
"""

import sys
import time
import warnings

import jaxfish as jf
from benchmarks import measure
from jaxfish.inference.runtime.widths import widest_batch


def main(replicates: int) -> None:
    warnings.simplefilter("ignore", UserWarning)
    study = jf.Study(
        operating_models={"medium": jf.OperatingModel("medium", fishing="two-way")},
        data={"rich": jf.Sampling(catch=True, index=True)},
        estimators={"LIME": jf.LIME},
        replicates=replicates,
    )
    print(measure.machine())
    for run in ("With any compilation", "Compiled"):
        start = time.perf_counter()
        converged = study.run(progress=False).table()["converged"].sum()
        rate = replicates / (time.perf_counter() - start)
        print(
            f"{run}: {rate:.3g} fits a second, in batches of up to {widest_batch()}; "
            f"{converged} of {replicates} converged."
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else max(200, 2 * widest_batch()))
