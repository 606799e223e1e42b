"""The labels and words that go with a single equation's predictions, residuals and impacts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.inputs.bundle import Inputs
from spldv_py.model.outcomes import Outcome
from spldv_py.postestimation.dynamic.horizons import horizon_labels
from spldv_py.postestimation.options import ImpactOptions, crossed
from spldv_py.postestimation.shifts import Change
from spldv_py.postestimation.single.model import IndexModel
from spldv_py.results.report.tables import INTERVAL_COLUMNS


def categories_of(outcome: Outcome) -> pd.Index | None:
    """Return the labels of an outcome that has a prediction for each category."""
    if outcome.categories is None:
        return None
    return pd.Index(list(outcome.categories), name="category", tupleize_cols=False)


def outcomes_of(outcome: Outcome, options: ImpactOptions) -> pd.Index | None:
    """Label what a variable has an effect on: each horizon of a path, and each category."""
    categories = categories_of(outcome)
    if not options.is_path:
        return categories
    horizons = pd.Index(horizon_labels(options.horizons), name="horizon")
    return horizons if categories is None else crossed(horizons, categories)


def labelled_columns(inputs: Inputs, values: Floats, labels: pd.Index) -> pd.DataFrame:
    """Give (labels, n) values a column for each label, or (labels, 4, n) ones four under each."""
    columns = labels if values.ndim == 2 else crossed(labels, pd.Index(INTERVAL_COLUMNS))
    return inputs.labelled(values.reshape(len(columns), -1).T).set_axis(columns, axis="columns")


def labelled_values(inputs: Inputs, values: Floats, name: str) -> Any:
    """Label (categories, n) values: a Series, or a column for each category."""
    if len(values) == 1:
        return inputs.labelled(values[0], name)
    frame = inputs.labelled(values.T, columns=inputs.outcome.categories)
    return frame.rename_axis(columns="category")


def labelled_intervals(inputs: Inputs, table: Floats) -> pd.DataFrame:
    """Label (categories, 4, n) estimates, standard errors and the two ends of their intervals.

    Two more rows are the ends of an interval for the outcome itself.
    """
    if len(table) > 1 and (categories := categories_of(inputs.outcome)) is not None:
        return labelled_columns(inputs, table, categories)
    names = (*INTERVAL_COLUMNS, "pred_low", "pred_high")[: table.shape[1]]
    return inputs.labelled(table[0].T, names)


def likeliest(inputs: Inputs, probabilities: Floats) -> pd.Series:
    """Return each row's likeliest outcome: 0 or 1, or an ordered category."""
    if (categories := inputs.outcome.categories) is None:
        return inputs.labelled((probabilities[0] > 0.5).astype(np.int64), "class")
    codes = inputs.labelled(probabilities.argmax(axis=0))
    classes = pd.Categorical.from_codes(codes, pd.Index(categories), ordered=True)
    return pd.Series(classes, codes.index, name="class")


def added_terms(inputs: Inputs) -> str:
    """Word what a model has besides its dependence and its outcome, to follow a title."""
    terms = {
        f"{inputs.effects} unit effects": inputs.effects,
        "group effects": len(inputs.groupings) > bool(inputs.effects),
        "a model for the scale": inputs.S is not None,
        "past outcomes": inputs.past,
        "latent dynamics": inputs.timeline,
        "an endogenous regressor": inputs.first_stage,
    }
    words = " and ".join(term for term, is_there in terms.items() if is_there)
    return words and f" with {words}"


def setting_facts(rows: int, options: ImpactOptions) -> list[tuple[str, str]]:
    """Return the rows of a summary that say where the impacts were evaluated."""
    series = [("Multiplier", f"series to the power {options.pw}")] if options.approximation else []
    horizons = ", ".join(map(str, horizon_labels(options.horizons)))
    return [
        *([] if horizons == "0" else [("Horizon", horizons)]),
        ("Observations", f"{rows:,}"),
        ("Evaluated at", "the means of the regressors" if options.atmeans else "each observation"),
        ("Heteroskedasticity", "included" if options.het else "ignored"),
        *series,
    ]


def impact_notes(model: IndexModel, changes: Sequence[Change], options: ImpactOptions) -> list[str]:
    """Say what the impacts hold fixed, and which rows they average, where that is not plain."""
    inputs, notes = model.inputs, []
    if not inputs.seen.all():
        notes.append(
            f"The averages include the {(~inputs.seen).sum():,} rows with no outcome seen."
        )
    if inputs.first_stage is not None:
        notes.append(
            f"The effects are structural: {inputs.names[inputs.first_stage.column]} is set from "
            "outside, and does not respond to the other variables through its first stage."
        )
    if inputs.origin.adoption and any(change.variable == "lag_adopted" for change in changes):
        notes.append(
            "In the effect of lag_adopted, the set of units at risk is held fixed. A neighbour "
            "that adopts also leaves the spatial lag among them, which can outweigh it. For both, "
            "compare predict() on data with and without the adoptions."
        )
    if options.horizons != (0,):
        notes.append(
            "The change lasts, and each period is simulated forward from its observed past."
            if inputs.past
            else "The change lasts, and starts from each row's fitted distribution."
        )
    elif inputs.past or inputs.timeline:
        notes.append(
            "The effects are those within a period, with the past held as it was. horizon= "
            "follows them into later periods."
        )
    if model.effects is not None:
        notes.append(
            "The effects are conditional on the unit effects, which are averaged over their "
            "distribution given the sample."
        )
    return notes
