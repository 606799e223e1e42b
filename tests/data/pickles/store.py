"""Store one of every kind of result, with its answers, as the release on the path writes them.

Run it from a checkout of that release: ``python store.py format_1.pickle.xz``.
"""

import lzma
import pickle
import sys
import warnings

import numpy as np
import pandas as pd

import spldv_py as sp


def fits():
    data, listw = sp.datasets.load_col_old()
    data = data[["CRIMED", "INC", "HOVAL", "CP", "OPEN"]]
    plain = "CRIMED ~ INC + HOVAL", data, listw
    rich = "CRIMED ~ log(INC) + scale(HOVAL) + factor(CP) + poly(OPEN, 2) | log(INC)", data, listw
    keys, brief = {"unit": "unit", "time": "time"}, {"draws": 20, "burn": 20, "chains": 2}

    def on(estimator, sample, **options):
        return estimator(sample.formula, sample.data, listw, **keys, **options)

    panel, spells = sp.simulate.panel(listw, periods=3), sp.simulate.duration(listw, periods=8)
    places = spells.data.assign(
        east=lambda rows: np.sin(pd.factorize(rows["unit"])[0]),
        north=lambda rows: np.cos(3 * pd.factorize(rows["unit"])[0]),
    )
    system = sp.simulate.system(listw, periods=3)
    return {
        "gmm": sp.sbinary_gmm(*rich, type="twostep", cons_opt=True),
        "lgmm": sp.sbinary_lgmm(*plain),
        "ris": sp.sbinary_ris(*plain, subset="OPEN < 20"),
        "ris_sem": sp.sbinary_ris(*plain, model="SEM", likelihood="ep", fixed={"HOVAL": -0.02}),
        "ris_spldv": sp.sbinary_ris(*plain, likelihood="spldv"),
        "ris_panel": on(sp.sbinary_ris, panel),
        "transition": on(sp.sbinary_transition, sp.simulate.transition(listw, periods=6)),
        "bayes": sp.sbinary_bayes(*plain, model="SEM", prior=sp.Prior(coef_sd=10), **brief),
        "bayes_panel": on(sp.sbinary_bayes, panel, effects="correlated", **brief),
        "system": on(sp.sbinary_system, system, **brief),
        "system_cross": on(sp.sbinary_system, system, cross_lags=True, **brief),
        "duration": on(sp.sduration, spells, breaks=[4], **brief),
        "duration_spatial": sp.sduration(
            spells.formula, places, listw, coords=("east", "north"), **keys, **brief
        ),
    }


def answers(fit):
    return {
        "tidy": fit.tidy().to_numpy(),
        "predict": fit.predict().to_numpy(),
        "impacts": fit.impacts().tidy().to_numpy(),
    }


def others(found):
    listw = sp.datasets.load_col_old().listw
    sample = sp.simulate.binary(listw, coef=[0, 1], lam=0.3)
    return {
        **{f"impacts of {name}": fit.impacts() for name, fit in found.items()},
        "delta impacts": found["gmm"].impacts(type="delta", by="CP"),
        "summary": found["ris"].summary(),
        "test": found["gmm"].overid_test(),
        "sample": sample,
        "study": sp.monte_carlo(lambda rng: sample, lambda _: found["lgmm"], reps=2),
        "prior": sp.Prior(coef_sd=3),
        "dataset": sp.datasets.load_col_old(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pd.options.future.infer_string = False  # so that reading them needs no pyarrow
    found = fits()
    fresh = pickle.dumps(found)
    expected = {name: answers(fit) for name, fit in found.items()}
    found["transition"].vcov("bootstrap", reps=4, n_jobs=1)
    found["ris"].estfun()
    found["duration_spatial"].survival()
    found["duration_spatial"].waic()
    # Using a fit fills its caches, so it is stored both before and after.
    stored = {"fresh": fresh, "used": pickle.dumps((found, others(found))), "answers": expected}
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump(stored, file)
