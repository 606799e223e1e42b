"""Design matrices against R's model.matrix; tests/data/r_inputs/generate.R wrote the numbers."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from problems import DATA, knn_weights

from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.prepare import prepare

FOLDER = DATA / "r_inputs"
DESIGNS = json.loads((FOLDER / "designs.json").read_text())
TABLE = pd.read_csv(FOLDER / "data.csv")
W = knn_weights(len(TABLE))


def inputs_for(right):
    return prepare(f"y ~ {right}", TABLE, W, separation="allow")


@pytest.mark.parametrize("right", DESIGNS)
def test_design_matrix_is_rs(right):
    count = np.arange(1, len(TABLE) + 1)
    inputs = inputs_for(right)
    sums = inputs.Z.T @ np.column_stack([np.sin(count), np.sqrt(count)])
    np.testing.assert_allclose(sums, DESIGNS[right], rtol=1e-9, atol=1e-10)

    # New data with only three of the rows must be coded as it was in the fit.
    rows = np.arange(len(TABLE)) % 3
    new = prepare_new(pickle.loads(pickle.dumps(inputs)), TABLE.iloc[rows].reset_index(drop=True))
    np.testing.assert_allclose(new.Z, inputs.Z[rows], atol=1e-12)


@pytest.mark.parametrize(
    "right",
    [
        "x + I(x**2) + np.log(k)",
        "C(h) * x + C(code)",
        "0 + h + x:z",
        "C(h, Treatment('v')) + C(code, contr.sum)",
        "C(code, contr.treatment(base=10)) + C(h, levels=['v', 'u'])",
        "poly(x, 2) + scale(z) + center(k) + standardize(code)",
        "poly(x, 2, raw=True)",
        "bs(x, df=4) + t",
        "cr(x, df=3, constraints='center')",
        "{x * z} + I((x > 2) & (z > 0)) + I(~t)",
        "Q('flood.depth') + x.clip(upper=2) + np.where(z > 0, 1, 0)",
        "k.isin([1, 4]) + t.astype(float)",
        "C(code):C(h) - 1",
    ],
)
def test_pythons_spellings_give_formulaics_labels_and_values(right):
    expected = model_matrix(right, TABLE, context={"float": float})
    inputs = inputs_for(right)
    assert list(inputs.names) == list(expected.columns)
    np.testing.assert_allclose(inputs.Z, expected.to_numpy(float), atol=1e-12)
