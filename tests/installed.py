"""Run by `make wheel`, away from the checkout: does the installed package fit a model?"""

if __name__ == "__main__":
    import spldv_py as sp

    assert "site-packages" in sp.__file__, sp.__file__
    data, listw = sp.datasets.load_col_old()
    formula = "CRIMED ~ INC + HOVAL"
    gmm = sp.sbinary_gmm(formula, data, listw, type="twostep")
    ris = sp.sbinary_ris(formula, data, listw)
    bayes = sp.sbinary_bayes(formula, data, listw)
    assert abs(gmm.params["lambda"] - 0.5010) < 1e-3
    assert abs(ris.params["lambda"] - 0.5441) < 0.012
    assert bayes.converged
    assert ris.impacts().total.loc["INC", "estimate"] < 0
    print(f"The installed spldv_py {sp.__version__} fits COL.OLD.")
