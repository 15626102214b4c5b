"""The memory that it takes to read a file of 4.9 million simulated fish, one to a row."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import measure

FISH = 4_900_000
LAYOUTS = {
    "Year and length": ["year", "length"],
    "With month, fleet and sex": ["year", "month", "fleet", "sex", "length"],
    "With a number for each fish too": ["id", "year", "month", "fleet", "sex", "length"],
}
READ = "import sys, jaxfish; print(jaxfish.read_lengths(sys.argv[1]).counts.sum())"


def fish() -> pd.DataFrame:
    noise = np.random.default_rng(0)
    columns = {
        "id": np.arange(FISH),
        "year": np.sort(noise.integers(1991, 2021, FISH)),
        "month": noise.integers(1, 13, FISH),
        "fleet": noise.choice(["trawl", "longline", "gillnet"], FISH),
        "sex": noise.choice(["F", "M"], FISH),
        "length": noise.gamma(16, 2.5, FISH).round(1),
    }
    return pd.DataFrame(columns)


def main() -> None:
    table = fish()
    print("| Columns | MB | Peak GB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fish.csv")
        for name, columns in LAYOUTS.items():
            table[columns].to_csv(path, index=False)
            usage = measure.process([sys.executable, "-c", READ, path])
            assert float(usage.output) == FISH
            size = path.stat().st_size / 1e6
            print(f"| {name} | {size:.0f} | {usage.gigabytes:.2f} |")


if __name__ == "__main__":
    main()
