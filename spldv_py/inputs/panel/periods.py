"""A panel's periods: their order, their spacing, and the weights of each."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.values import check_distinct, is_categorical, is_text, plain
from spldv_py.inputs.weights.ids import is_default, locate
from spldv_py.inputs.weights.scaling import Weights, as_weights

_YEAR_FIRST = re.compile(r"\d{4}(\D+\d+)*")


def order_periods(column: pd.Series, *, timed: bool) -> tuple[Ints, pd.Index]:
    """Return each row's period and the periods in order. If ``timed``, the order must be sure."""
    if is_categorical(column):
        if column.cat.ordered:
            used = column.cat.remove_unused_categories().cat
            return used.codes.to_numpy(np.intp), used.categories.rename(column.name)
        column = column.astype(column.cat.categories.dtype)
    codes, labels = pd.factorize(plain(column))
    if is_text(labels):
        check_distinct(labels.tolist(), f"The time column {column.name}")
    order = _text_order(labels, column.name, timed) if _has_text(labels) else labels.argsort()
    return np.argsort(order)[codes], labels[order].rename(column.name)


def _has_text(labels: pd.Index) -> bool:
    return is_text(labels) and any(isinstance(label, str) for label in labels)


def _text_order(labels: pd.Index, name: object, timed: bool) -> Ints:
    texts = [str(label).strip() for label in labels]
    shapes = {re.sub(r"\d+", "0", text) for text in texts}
    counts = [[int(digits) for digits in re.findall(r"\d{1,30}", text)] for text in texts]
    # "wave 9" precedes "wave 10", and "2001Q4" precedes "2002Q1"; "01/02/2003" could be either.
    if len(shapes) == 1 and (len(counts[0]) == 1 or all(map(_YEAR_FIRST.fullmatch, texts))):
        return np.array(sorted(range(len(texts)), key=counts.__getitem__))
    if timed:
        raise InputError(
            f"The time column {name} holds text whose order in time is not certain: "
            f"{listing(texts)}. Convert it to numbers, dates or an ordered category."
        )
    return np.argsort(texts)


def warn_of_gaps(column: pd.Series, periods: pd.Index) -> None:
    """Warn if whole periods seem to be missing, since lags and durations count those present."""
    if len(periods) < 3:
        return
    ticks: np.ndarray
    if is_categorical(column) and column.cat.ordered:
        ticks = column.cat.categories.get_indexer(periods)
    elif isinstance(periods, pd.PeriodIndex | pd.DatetimeIndex):
        ticks = periods.asi8
    else:
        ticks = pd.to_numeric(periods.to_series(), errors="coerce").to_numpy(float)
        ticks = _text_ticks(periods) if np.isnan(ticks).any() else ticks
    steps = np.diff(ticks)
    if (gaps := np.flatnonzero(steps > 1.5 * steps.min())).size:
        where = listing(f"between {periods[t]} and {periods[t + 1]}" for t in gaps.tolist())
        warn(
            f"The time column {column.name} has a gap {where}. The periods "
            "in the data are treated as consecutive; if they are, number them 1, 2, 3 and so on.",
            InputWarning,
        )


def _text_ticks(periods: pd.Index) -> Floats:
    """Place labels such as "wave 9", "2001Q4" or "2001-12" in time; NaN if they are not such."""
    texts = [str(label).strip() for label in periods]
    counts = [re.findall(r"\d{1,15}", text) for text in texts]
    if all(len(each) == 1 for each in counts):
        return np.array(counts, dtype=float)[:, 0]
    try:
        return np.array([pd.Period(text).start_time.value for text in texts], dtype=float)
    except (ValueError, OverflowError):
        return np.full(len(texts), np.nan)


def read_by_period(listw: Any, style: str | None) -> Weights | dict[Any, Weights]:
    """Check one set of weights, or one for each period."""
    if not isinstance(listw, Mapping):
        return as_weights(listw, style)
    read: dict[int, Weights] = {}
    for period, form in listw.items():
        try:
            if id(form) not in read:
                read[id(form)] = as_weights(form, style)
        except InputError as error:
            raise InputError(f"In the weights for period {period}: {error}") from None
    return {period: read[id(form)] for period, form in listw.items()}


def for_periods(source: Weights | dict[Any, Weights], periods: pd.Index | None) -> list[Weights]:
    """Return each period's weights."""
    if isinstance(source, Weights):
        return [source] * (1 if periods is None else len(periods))
    assert periods is not None
    keys, values = pd.Index(list(source), tupleize_cols=False), list(source.values())
    if isinstance(periods, pd.DatetimeIndex) and keys.dtype.kind == "O":
        keys = pd.to_datetime(keys, errors="coerce", format="ISO8601")
    found = locate(periods, keys) if len(keys) and keys.is_unique else np.full(len(periods), -1)
    if found.min() < 0:
        raise InputError(
            f"listw has no weights for the periods {listing(periods[found < 0])}. Its keys, "
            f"{listing(source)}, must include every value of {periods.name}."
        )
    return [values[i] for i in found]


def on_common_units(by_period: list[Weights]) -> tuple[list[Weights], Bools | None]:
    """Put all periods' weights on one list of units, and mark (T, N) those that each has."""
    distinct = list(dict.fromkeys(by_period))
    if len(distinct) == 1:
        return by_period, None
    ids = _all_ids(distinct)
    spread = {weights: _spread(weights, ids) for weights in distinct}
    return [spread[x][0] for x in by_period], np.array([spread[x][1] for x in by_period])


def _all_ids(distinct: list[Weights]) -> pd.Index | None:
    labelled = [weights.ids for weights in distinct if weights.ids is not None]
    if len(labelled) < len(distinct):
        numbered = all(map(is_default, labelled))
        if not numbered or len({weights.size for weights in distinct}) > 1:
            raise InputError(
                "The periods' weights differ in size, or only some have ids, so their units "
                "cannot be matched. Give ids to all of them, or the same units in the same order."
            )
        return None
    ids = labelled[0]
    for more in labelled[1:]:
        if (new := more[locate(more, ids) < 0]).size:
            ids = ids.append(new)
    return ids


def _spread(weights: Weights, ids: pd.Index | None) -> tuple[Weights, Bools]:
    if ids is None or weights.ids is None or weights.ids.equals(ids):
        return replace(weights, ids=ids), np.ones(weights.size, dtype=bool)
    where, links = locate(weights.ids, ids), weights.matrix.tocoo()
    matrix = csr_array((links.data, (where[links.row], where[links.col])), shape=(len(ids),) * 2)
    return replace(weights, matrix=matrix, ids=ids), np.isin(np.arange(len(ids)), where)
