"""Real stocks, from their files as they are: `python -m benchmarks.public_stocks FOLDER`.

The files are other people's, and are not distributed.
docs/evidence/validation.md says where they are from.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxfish as jf

NASSAU = "nassau_grouper/nassau_little_cayman_lengths_2003_2019.csv"
STOCKS = {
    "pouting/pouting.csv": jf.LifeHistory(linf=46.7, k=0.21, t0=-1.27, m=0.37, l50=19.2, l95=21.43),
    "pollack/POL89afreq.csv": jf.LifeHistory(linf=98.2, k=0.182, m=0.3, l50=42.3, l95=59),
    "seabream/LFreqSBR.csv": jf.LifeHistory(linf=62, k=0.14, m=0.2, l50=33, l95=35),
    "nephrops/FU2627_tallasMales_1988_2019_2.csv": jf.LifeHistory(linf=80, k=0.15, m=0.3, l50=28),
    "nephrops/FU2627_tallasFemales_1988_2019.csv": jf.LifeHistory(linf=65, k=0.08, m=0.2, l50=26),
    NASSAU: jf.LifeHistory(
        linf=802.3, k=0.14, t0=-0.83, cv_length=0.092, m=0.276, l50=474, l95=557.2, weight_b=3.385
    ),
}
SNAPPER = jf.LifeHistory(
    linf=64.58, k=0.21, t0=-0.01, m=0.27, l50=34, weight_a=0.0245, weight_b=2.79
)


def nassau_with_index(folder: Path) -> jf.Fit:
    index = jf.read_series(folder / "nassau_grouper/NG_LC_index_indep.csv")
    lengths = jf.read_lengths(folder / NASSAU, select={"usable": "y"})
    return jf.fit(jf.LIME.recommended(STOCKS[NASSAU]), jf.StockData(lengths, index=index))


def snapper_by_gear(folder: Path) -> jf.Fit:
    """With no catch by gear, each one's share of the fish measured stands in for its share of F."""
    lengths = _snapper_lengths(folder)
    shares = {gear: each.counts.sum() for gear, each in lengths.items()}
    return jf.fit(jf.LIME(SNAPPER, fleet_shares=shares), jf.StockData(lengths))


def assessments(folder: Path) -> Iterator[tuple[str, jf.Assessment]]:
    for file, life in STOCKS.items():
        yield file, jf.assess(life, jf.StockData(folder / file))
    yield "rose snapper", jf.assess(SNAPPER, jf.StockData(_snapper_lengths(folder)))


def _snapper_lengths(folder: Path) -> dict[str, Any]:
    return {
        gear: jf.read_lengths(folder / f"rose_snapper/rose_snapper_LF_{gear}.csv", bins="upper")
        for gear in ("bottomlongline", "gillnet")
    }


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", UserWarning)
    for file, life in STOCKS.items():
        for model in (jf.LIME, jf.LBSPR):
            print(
                file,
                model.__name__,
                jf.fit(model(life), jf.StockData(folder / file)).summary(),
                flush=True,
            )
    nassau = nassau_with_index(folder)
    recruits = nassau.table("recruitment").set_index("year")["estimate"]
    print(nassau.summary(), (recruits / recruits.mean()).round(2).to_dict(), sep="\n")
    print(snapper_by_gear(folder).summary())
    for name, result in assessments(folder):
        print(name, result.summary(), sep="\n", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
