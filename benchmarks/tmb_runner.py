"""Fitting cases with TMB, the peer for both speed and results."""

import json
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

SCRIPT = Path(__file__).parent / "tmb" / "fit.R"


def command(paths: list[Path], *flags: str) -> list[str]:
    if shutil.which("Rscript") is None:
        sys.exit(
            "This needs R with TMB. On Debian: apt install r-base-dev r-cran-tmb r-cran-jsonlite"
        )
    return ["Rscript", str(SCRIPT), *flags, *map(str, paths)]


def fit(cases: list[dict[str, Any]], *flags: str, processes: int = 1) -> list[dict[str, Any]]:
    """TMB's result for each case, in order. Its template is compiled on first use."""

    def run(paths: list[Path]) -> list[str]:
        process = subprocess.run(command(paths, *flags), capture_output=True, text=True, check=True)
        return [line for line in process.stdout.splitlines() if line.startswith("{")]

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(processes) as pool:
        paths = [Path(folder) / f"{number}.json" for number in range(len(cases))]
        for path, case in zip(paths, cases, strict=True):
            path.write_text(json.dumps(case))
        shares = list(pool.map(run, [paths[first::processes] for first in range(processes)]))
    return [json.loads(shares[i % processes][i // processes]) for i in range(len(cases))]
