"""Refit the Katrina and inflation-targeting data, and print the gaps to their exact optima.

    python benchmarks/published.py FOLDER

The data are not ours to ship. FOLDER holds katrina.csv, katrina_k11.gal, inflation.csv and its
two GAL files, with the optima in exact_katrina.json and exact_inflation.json.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spldv_py as sp


def report(name: str, fit: Any, case: dict[str, Any]) -> None:
    coef, se = (np.array(list(case[key].values())) for key in ("coef", "se"))
    gaps = [
        f"{np.abs((fit.params - coef) / se).max():.1e}",
        f"{np.abs(fit.bse / se - 1).max():.2%}",
        f"{fit.llf - case['loglik']:+.3f}" if "loglik" in case else "",
    ]
    print(f"| {name} | {fit.params.iloc[-1]:.4f} | {' | '.join(gaps)} |")


def main(folder: Path) -> None:
    print("| case | spatial parameter | estimates, in SE | errors | log-likelihood |")
    print("| --- | --: | --: | --: | --: |")
    for study, default_weights in (("katrina", "katrina_k11.gal"), ("inflation", None)):
        data = pd.read_csv(folder / f"{study}.csv")
        exact = json.loads((folder / f"exact_{study}.json").read_text())
        for part, default in (("gmm", "sbinary_gmm"), ("ml", "sbinary_ris")):
            for case in exact.get(part, []):
                estimator = getattr(sp, case.get("function", default))
                listw = sp.read_weights(folder / case.get("weights", default_weights))
                fit = estimator(case["formula"], data, listw, **case["options"])
                report(f"{study}, {part}, {case['name']}", fit, case)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
