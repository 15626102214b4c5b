"""LIME refitted every year within a closed loop, beside TMB. Run it on an idle machine.

TMB's template fits data of the same size and kinds, on all cores, from its usual start.
"""

import os
import statistics
import time
import warnings

import jaxfish as jf
from benchmarks import measure, simulated, tmb_runner

REPLICATES, YEARS, TMB_FITS = 200, 20, 32


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    stock = jf.OperatingModel("medium", fishing="one-way")

    def run(replicates: int) -> tuple[float, int]:
        rules = {"LIME": jf.procedures.SPRTarget("lime")}
        loop = jf.MSE(
            operating_models={"medium": stock}, procedures=rules, years=YEARS, replicates=replicates
        )
        start, results = time.perf_counter(), loop.run(progress=False)
        return time.perf_counter() - start, int(results.summary()["failed_years"].sum())

    first, (seconds, failed), refits = run(1)[0], run(REPLICATES), REPLICATES * YEARS
    case, cores = simulated.reference("medium_rich"), os.cpu_count() or 1
    tmb_runner.fit([case])  # its one-off C++ compilation is not counted
    peers = tmb_runner.fit([simulated.simulate(case, i) for i in range(TMB_FITS)], processes=cores)
    theirs = statistics.mean(peer["seconds"] for peer in peers) / cores
    print(measure.machine())
    print(
        f"{refits} refits in {seconds:.3g} s, after a first run of {first:.3g} s; {failed} failed."
    )
    print(f"Each takes {seconds / refits:.3g} s, and TMB's {theirs:.3g} s.")
    print(f"TMB / jaxfish: {theirs * refits / seconds:.3g}")


if __name__ == "__main__":
    main()
