"""Several sets of weights, of separate networks or of a panel's periods, and their joining."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.arrays import Bools, Sparse
from spldv_py.errors import InputError, listing, naming
from spldv_py.inputs.weights.forms import as_pandas, convert
from spldv_py.inputs.weights.ids import is_default, locate
from spldv_py.inputs.weights.links import Metadata, link_columns, moved
from spldv_py.inputs.weights.scaling import (
    GLOBAL_STYLES,
    Weights,
    as_weights,
    scale_globally,
    scaled,
)

GivenWeights = Weights | dict[Any, Weights]  # one set, or one for each period

_PERIOD_NAMES = ("year", "period", "time", "wave", "date")


def stacked(networks: Mapping[Hashable, Any], style: str | None) -> Weights:
    """Return block-diagonal weights with the ids (key, id)."""
    parts = {key: _network(key, listw, style) for key, listw in networks.items()}
    ids = [(key, unit) for key, part in parts.items() for unit in part.labels.tolist()]
    matrix = block_diagonal([part.matrix for part in parts.values()])
    if not matrix.nnz:
        raise InputError("No network has a link. Rebuild them.")
    if style in GLOBAL_STYLES:
        matrix = scale_globally(matrix, style)
    facts = [part.metadata for part in parts.values()]
    doubted = {key: part.caution for key, part in parts.items() if part.metadata.caution}
    doubt = next((f"In the networks {listing(doubted)}: {x}" for x in doubted.values()), None)
    metadata = Metadata(
        unordered=any(x.unordered for x in facts),
        open_ended=any(x.open_ended for x in facts),
        blank_cells=sum(x.blank_cells for x in facts),
        caution=doubt,
        ends=next((x.ends for x in facts if x.ends), None),
    )
    caution = next((part.caution for part in parts.values() if part.caution), None)
    return Weights(matrix, pd.Index(ids, tupleize_cols=False), False, caution, metadata=metadata)


def _network(key: Hashable, listw: Any, style: str | None) -> Weights:
    """Check and scale one network, which may have no links at all."""
    with naming(f"the network {key!r}"):
        raw = convert(listw, links_only=style in ("B", "equal"))
        if not raw.matrix.nnz:
            return Weights(raw.matrix, raw.ids, True)
        own = "raw" if style in GLOBAL_STYLES else style
        weights = scaled(raw, own, getattr(listw, "spdep_style", None))
        weights.check_numbering()
    return weights.without_stand_ins()


def block_diagonal(blocks: Sequence[Sparse]) -> Sparse:
    """Join the blocks; SciPy's function goes through a slower format."""
    if len(blocks) == 1:
        return blocks[0]
    rows, columns = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0).T.tolist()
    entries = np.cumsum([0, *(block.nnz for block in blocks)]).tolist()
    kind = np.int32 if max(entries[-1], columns[-1]) < 2**31 else np.int64
    data = np.concatenate([block.data for block in blocks])
    indices = [x.indices.astype(kind) + shift for x, shift in zip(blocks, columns, strict=False)]
    starts = [x.indptr[1:].astype(kind) + shift for x, shift in zip(blocks, entries, strict=False)]
    parts = (data, np.concatenate(indices), np.concatenate([np.zeros(1, kind), *starts]))
    return csr_array(parts, shape=(rows[-1], columns[-1]))


def read_by_period(listw: Any, style: str | None, time: Hashable) -> GivenWeights:
    """Check one set of weights, or one for each period: a mapping, or a frame of dated links."""
    if not isinstance(listw := _split_by_period(listw, time), Mapping) or hasattr(listw, "tocsr"):
        return as_weights(listw, style)
    read: dict[int, Weights] = {}
    for period, form in listw.items():
        if id(form) not in read:
            with naming(f"the weights for period {period}"):
                read[id(form)] = as_weights(form, style)
    return {period: read[id(form)] for period, form in listw.items()}


def _split_by_period(listw: Any, time: Hashable) -> Any:
    """Split links by a column named as the data's periods are, or by one that their pairs need."""
    links = as_pandas(listw)
    if links is None or not 2 < links.shape[1] < len(links) or not links.columns.is_unique:
        return listw
    names = {str(name).casefold(): name for name in links.columns}
    own = str(time).casefold()
    for name in filter(names.__contains__, (own, *_PERIOD_NAMES)):
        periods, rest = links[names[name]], links.drop(columns=names[name])
        ends = list(link_columns(list(rest.columns)) or (0, 1))
        if periods.nunique() > 1 and (name == own or rest.iloc[:, ends].duplicated().any()):
            if periods.hasnans:
                raise InputError(f"Some links have no {periods.name}. Fill it in, or remove them.")
            return dict(list(rest.groupby(periods.array, observed=True, sort=False)))
    return listw


def for_periods(
    source: GivenWeights, periods: pd.Index | None, like: Weights | None = None
) -> list[Weights]:
    """Return each period's weights; with ``like``, on its units and in their order."""
    if isinstance(source, Weights):
        return [like or source] * (1 if periods is None else len(periods))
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
    chosen = [values[i] for i in found]
    if like is None:
        return chosen
    _all_ids([like, *dict.fromkeys(chosen)])  # refuses weights that cannot be matched
    spread = {weights: _spread(weights, like.ids)[0] for weights in dict.fromkeys(chosen)}
    return [spread[weights] for weights in chosen]


def on_common_units(by_period: list[Weights]) -> tuple[list[Weights], Bools | None]:
    """Put all periods' weights on one list of units, and mark (T, N) those that each has.

    A list of links does not name its islands, so it is taken to have every unit.
    """
    distinct = list(dict.fromkeys(by_period))
    if len(distinct) == 1:
        return by_period, None
    named = {weights: weights.without_stand_ins() for weights in distinct}
    ids = _all_ids(list(named.values()))
    spread = {weights: _spread(named[weights], ids) for weights in distinct}
    members = np.array([spread[x][1] | named[x].metadata.open_ended for x in by_period])
    return [spread[x][0] for x in by_period], None if members.all() else members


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
    """Put weights on these ids, dropping any other units, and mark the ids that they have."""
    if ids is None or weights.ids is None or weights.ids.equals(ids):
        return replace(weights, ids=ids), np.ones(weights.size, dtype=bool)
    where = locate(weights.ids, ids)
    known = weights.among(np.flatnonzero(where >= 0))
    matrix = moved(known.matrix, where[where >= 0], len(ids))
    return replace(weights, matrix=matrix, ids=ids), np.isin(np.arange(len(ids)), where)
