"""Table 5 of Rudd and Thorson (2018) beside ours: `python -m benchmarks.paper STUDY_FOLDER`."""

import sys

import numpy as np
import pandas as pd

import jaxfish as jf

COLUMNS = [
    f"{life} {fishing}"
    for life in ("short", "medium", "long")
    for fishing in ("equilibrium", "two-way", "one-way")
]
# In thousandths.
PAPER = {
    "mre": {
        "Rich": [-19, -17, 23, -4, 5, 34, 1, 12, 23],
        "Index + LC10": [-14, -39, 23, -49, -1, 94, 125, 173, 76],
        "Index + LC1": [12, -6, 33, -3, 60, 65, 40, -61, 29],
        "Catch + LC10": [-18, -45, 18, -21, 150, 165, -2, 124, 280],
        "Catch + LC1": [29, 796, 972, -56, 119, 193, 10, -146, 236],
        "LC10": [-22, -56, 16, -86, -137, 72, 104, -6, 200],
        "LC1": [-45, -82, -25, -140, -355, -154, 166, -468, -181],
        "LB-SPR, LC10": [-570, -676, -708, 6, -405, 196, 62, -359, 452],
        "LB-SPR, LC1": [-603, -698, -738, -30, -372, -181, 59, -403, 296],
    },
    "mare": {
        "Rich": [27, 69, 28, 38, 44, 101, 38, 42, 89],
        "Index + LC10": [39, 51, 38, 185, 176, 295, 244, 449, 352],
        "Index + LC1": [46, 79, 62, 105, 207, 235, 180, 223, 223],
        "Catch + LC10": [25, 55, 35, 80, 382, 476, 77, 423, 630],
        "Catch + LC1": [60, 796, 972, 129, 429, 496, 161, 313, 714],
        "LC10": [28, 63, 31, 246, 499, 470, 498, 743, 702],
        "LC1": [72, 126, 39, 216, 437, 362, 301, 705, 549],
        "LB-SPR, LC10": [570, 676, 708, 66, 412, 404, 78, 367, 486],
        "LB-SPR, LC1": [603, 698, 738, 113, 478, 432, 120, 501, 536],
    },
}


def compare(folder: str) -> None:
    ours = jf.load(folder).summary()
    ours["row"] = ours["data"].where(ours["estimator"] == "LIME", "LB-SPR, " + ours["data"])
    for measure, rows in PAPER.items():
        paper = pd.DataFrame(rows, COLUMNS).T / 1000
        value, se = (
            ours.pivot(index="row", columns="operating_model", values=name).reindex_like(paper)
            for name in (measure, f"{measure}_se")
        )
        # The paper gives no Monte Carlo errors, so its are taken to equal ours.
        differs = (value - paper).abs() > 2 * np.sqrt(2) * se
        text = value.map("{:.2f}".format)
        text = text.mask(differs, "**" + text + "**") + paper.map(" ({:.2f})".format)
        print(f"\n{measure.upper()}: {differs.sum().sum()} of {differs.size} cells differ\n")
        print("|", " | ".join(["", *COLUMNS]).strip(), "|\n" + "|---" * (1 + len(COLUMNS)) + "|")
        for name, cells in text.iterrows():
            print("|", " | ".join([name, *cells]), "|")
    print(ours.groupby("estimator")[["convergence", "coverage_50", "coverage_95"]].mean())


if __name__ == "__main__":
    compare(sys.argv[1])
