"""The time of `jaxfish assess` for a whole landing site: `python -m benchmarks.site_speed FOLDER`.

FOLDER holds `data_length.csv` and `LHI_Database.csv`, from Karimunjawa, which are not distributed
here. The peer is R's whole process for a fit of `medium_rich` by TMB.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks import measure, simulated, tmb_runner

SITE = """
[life_histories]
file = {lives!r}
select = {{ Country = "Indonesia" }}
cv = {{ linf = 0.1, k = 0.25, m = 0.4, l50 = 0.1 }}
[data]
lengths = {lengths!r}
[advice]
size_limit = {{ release_mortality = 0.1 }}
"""
RUNS = {
    "With size limits, from an empty cache": ["--no-report"],
    "The same again": ["--no-report"],
    "With each species' report, the first time": [],
}


def main(folder: Path) -> None:
    print(measure.machine(), end="\n\n")
    peer = tmb_runner.command([simulated.REFERENCE / "medium_rich.json"])
    measure.process(peer)  # its one-off C++ compilation is not counted
    tmb = measure.process(peer).seconds
    with tempfile.TemporaryDirectory() as work:
        lives, lengths = (str(folder / name) for name in ("LHI_Database.csv", "data_length.csv"))
        (toml := Path(work, "site.toml")).write_text(SITE.format(lives=lives, lengths=lengths))
        command = [sys.executable, "-m", "jaxfish", "assess", str(toml), "--out", f"{work}/out"]
        for title, flags in RUNS.items():
            own = measure.process([*command, *flags], JAXFISH_CACHE=f"{work}/cache").seconds
            print(f"{title}: {own:.3g} s, or {own / tmb:.3g} times TMB's {tmb:.3g} s")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
