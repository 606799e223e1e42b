"""Store one of every kind of result, with its answers, as the release on the path writes them.

Run it from a checkout of that release: ``python store.py format_2.pickle.xz``. Each later
format should add the models and results that are new in it.
"""

import lzma
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
from libpysal.weights import KNN

import spldv_py as sp
from spldv_py import rcompat

KEYS = {"unit": "unit", "time": "time"}
BRIEF = {"draws": 20, "burn": 20, "chains": 2}


def halved(values):
    return values / 2


def fits():
    data, listw = sp.datasets.load_col_old()
    data = data[["CRIMED", "INC", "HOVAL", "CP", "OPEN"]]
    plain = "CRIMED ~ INC + HOVAL", data, listw
    rich = "CRIMED ~ log(INC) + scale(HOVAL) + factor(CP) + poly(OPEN, 2) | log(INC)", data, listw

    def on(estimator, sample, **options):
        return estimator(sample.formula, sample.data, listw, **KEYS, **options)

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
        "bayes": sp.sbinary_bayes(*plain, model="SEM", prior=sp.Prior(coef_sd=10), **BRIEF),
        "bayes_panel": on(sp.sbinary_bayes, panel, effects="correlated", **BRIEF),
        "system": on(sp.sbinary_system, system, **BRIEF),
        "system_cross": on(sp.sbinary_system, system, cross_lags=True, **BRIEF),
        "duration": on(sp.sduration, spells, breaks=[4], **BRIEF),
        "duration_spatial": sp.sduration(
            spells.formula, places, listw, coords=("east", "north"), **KEYS, **BRIEF
        ),
    }


def latent_fits():
    data, listw = sp.datasets.load_col_old()
    data = data[["CRIME", "CRIMED", "INC", "HOVAL", "CP", "OPEN", "X", "Y"]].assign(
        level=pd.cut(data["CRIME"], [0, 25, 45, 100], labels=["low", "mid", "high"]),
        floor=15.0 + 5 * data["CP"],
        partly=data["CRIMED"].where(np.arange(49) % 7 > 0),
        side=np.where(data["X"] > 38, "east", "west"),
    )
    near = KNN.from_array(data[["X", "Y"]].to_numpy(), k=3, ids=list(data.index))
    near.transform = "r"
    extra, cutoff = np.cos(np.arange(49.0)), 40  # noqa: F841  (the formulas use them)
    plain, quick = ("CRIMED ~ INC + HOVAL", data, listw), {"likelihood": "ep"}

    def on(estimator, sample, weights=listw, **options):
        return estimator(sample.formula, sample.data, weights, **KEYS, **options)

    panel, flat = (sp.simulate.panel(listw, periods=3, sigma2_unit=v, seed=1) for v in (1, None))
    design = {"coef": [0, 1], "lam": 0.3, "periods": 4, "sigma2_unit": 1}
    history = sp.simulate.panel(listw, **design, dynamic={"previous": 0.5})
    ranks = sp.simulate.ordered(listw, **design, dynamic={"previous": [0.2, 0.5]})
    amounts = sp.simulate.censored(listw, **design, dynamic={"previous": 0.2})
    lasting = sp.simulate.censored(listw, **design | {"sigma2_unit": None}, persistence=0.4)
    flat.data["y"] = np.where(
        flat.data["time"] == 2, 1 - np.roll(flat.data["y"], 49), flat.data["y"]
    )
    by_period = dict.fromkeys((1, 2, 3), listw) | {2: near}
    spells = sp.simulate.duration(listw, periods=8)
    spells.data["area"] = pd.factorize(spells.data["unit"])[0] % 3
    return {
        "latent dynamics": on(sp.stobit, lasting, dynamic="latent", diffusion=True),
        "ordered": sp.sordered("level ~ INC + side", data, listw),
        "choice": sp.smultinomial("level ~ INC", data, listw, varying={"far": {"mid": "X"}}),
        "selection": sp.sselection(["CRIMED ~ INC + OPEN", "HOVAL ~ INC"], data, listw, **quick),
        "counts": sp.scount("round(OPEN) ~ INC + offset(log(HOVAL))", data, listw, family="negbin"),
        "tobit": sp.stobit("CRIME ~ INC + HOVAL", data, listw, left="floor", right=60),
        "iv": sp.sbinary_iv("CRIMED ~ INC + HOVAL | 0 | OPEN + X", data, listw, endog="HOVAL"),
        "sarar": sp.sbinary_ris(*plain, model="SARAR", likelihood="corrected"),
        "listw2": sp.sbinary_ris(*plain, model="SARAR", listw2=near, **quick),
        "other_lags": sp.sbinary_ris(*plain, other_lags={"near": near}, **quick),
        "ghk": sp.sbinary_ris(*plain, likelihood="ghk", R=20),
        "unseen": sp.sbinary_ris("partly ~ INC", data, listw, na_action="latent"),
        "gmm_unseen": sp.sbinary_gmm("partly ~ INC", data, listw, na_action="latent"),
        "gmm_logit": sp.sbinary_gmm("side == 'east' ~ INC | HOVAL", data, listw, link="logit"),
        "splines": sp.sbinary_lgmm("CRIME > 35 ~ bs(INC, df=4) + ns(HOVAL, df=2)", data, listw),
        "contrasts": sp.sbinary_lgmm("CRIMED ~ C(side, Sum) + cut(HOVAL, 2) + INC", data, listw),
        "own_function": sp.sbinary_ris("CRIMED ~ halved(INC) + HOVAL", data, listw, **quick),
        "own_variables": sp.sbinary_lgmm("CRIME > cutoff ~ np.log(INC) + extra", data, listw),
        "random": on(sp.sbinary_ris, panel, effects="random"),
        "correlated": on(sp.sbinary_ris, panel, effects="correlated"),
        "groups": on(sp.sbinary_ris, panel, groups=np.arange(147) % 49 // 4, scale="x1"),
        "no_variance": on(sp.sbinary_ris, flat, effects="random"),
        "by_period": on(sp.sbinary_ris, panel, by_period, **quick),
        "dynamic": on(sp.sbinary_ris, history, effects="random", dynamic=True),
        "ordered_dynamic": on(sp.sordered, ranks, dynamic=True),
        "tobit_dynamic": on(sp.stobit, amounts, effects="random", dynamic=True),
        "bayes_dynamic": on(sp.sbinary_bayes, history, dynamic=True, **BRIEF),
        "bayes_unseen": sp.sbinary_bayes("partly ~ INC", data, listw, na_action="latent", **BRIEF),
        "duration_shared": on(sp.sduration, spells, frailty="iid", frailty_by="area", **BRIEF),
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
        "latent impacts": found["tobit"].impacts(on="latent", by="side", atmeans=True),
        "joint impacts": found["system"].impacts(on="joint"),
        "spldv impacts": found["ordered"].impacts(contrast="spldv", type="delta"),
        "region impacts": rcompat.impacts(found["lgmm"], result="from.region", from_unit=3),
        "table": sp.compare_models({"a": found["ris"], "b": found["ris"].impacts()}),
        "model": found["tobit"].model,
        "opt": found["ris"].opt,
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
    found = fits() | latent_fits()
    fresh = pickle.dumps(found)
    expected = {name: answers(fit) for name, fit in found.items()}
    found["transition"].vcov("bootstrap", reps=4, n_jobs=1)
    found["ris"].estfun()
    _ = found["random"].unit_effects
    found["duration_spatial"].survival()
    found["duration_spatial"].waic()
    # Using a fit fills its caches, so it is stored both before and after.
    more = others(found)
    texts = {name: str(each) for name, each in more.items()}
    texts |= {name: str(fit.summary()) for name, fit in found.items()}
    stored = {"fresh": fresh, "used": pickle.dumps((found, more)), "answers": expected}
    stored |= {"texts": texts, "python": sys.version_info[:2]}
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump(stored, file)
