"""Join the weights of separate networks, or of a panel's periods, into one matrix."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.arrays import Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.weights.forms import convert
from spldv_py.inputs.weights.links import Metadata
from spldv_py.inputs.weights.scaling import GLOBAL_STYLES, Weights, scale_globally, scaled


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
    doubted = [key for key, part in parts.items() if part.metadata.caution]
    metadata = Metadata(
        unordered=any(x.unordered for x in facts),
        open_ended=any(x.open_ended for x in facts),
        blank_cells=sum(x.blank_cells for x in facts),
        caution=f"In the networks {listing(doubted)}: {parts[doubted[0]].caution}"
        if doubted
        else None,
        ends=next((x.ends for x in facts if x.ends), None),
    )
    caution = next((part.caution for part in parts.values() if part.caution), None)
    return Weights(matrix, pd.Index(ids, tupleize_cols=False), False, caution, metadata=metadata)


def _network(key: Hashable, listw: Any, style: str | None) -> Weights:
    """Check and scale one network, which may have no links at all."""
    try:
        raw = convert(listw, links_only=style in ("B", "equal"))
        if not raw.matrix.nnz:
            return Weights(raw.matrix, raw.ids, True)
        own = "raw" if style in GLOBAL_STYLES else style
        weights = scaled(raw, own, getattr(listw, "spdep_style", None))
        weights.check_numbering()
    except InputError as error:
        raise InputError(f"In the network {key!r}: {error}") from None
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
