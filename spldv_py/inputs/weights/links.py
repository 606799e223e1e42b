"""Weights as they came, and those that came as links: an edge list, a graph or nominations."""

import re
import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.weights.ids import UNNAMED_ISLAND, IdLookup, locate, standard_spelling

Content = Literal["weights", "neighbours", "distances"]

MOST_EDGE_COLUMNS = 12

_ORIGINS = "from|source|src|origin|orig|focal|start|ego|sender|nominator|row|i|o"
_DESTINATIONS = (
    "to|target|dst|destination|dest|neighbou?r|nbr|nid|end|alter|receiver|recipient|nominee|"
    "col|column|j|d"
)
_ENDS = [
    re.compile(rf"(id[_. ]?)?({words})([_. ]?id)?|({words})[_. ].+|.+[_. ]({words})", re.IGNORECASE)
    for words in (_ORIGINS, _DESTINATIONS)
]
_NEIGHBOUR = re.compile(r"[_. ]?neighbou?r[_. ]?")
_WEIGHT = re.compile(r"weights?|wt|wgt|w|w_?ij", re.IGNORECASE)
_ONE_WAY = (
    "No link of the edge list appears in both directions, and each is used in the direction given. "
    "If a pair is listed once for both, add the reversed rows. If the direction is meant, pass a "
    "matrix or a networkx DiGraph, which gives no warning."
)
# Fewer rows of small numbers could hold each other's ids by chance.
_FEWEST_PEOPLE = 4


@dataclass(frozen=True, eq=False)
class Metadata:
    """What a source of weights says, or leaves open, beyond its matrix and its ids."""

    id_column: str | None = None  # the data's column of ids, as a file's header names it
    guessed: tuple[int, ...] = ()  # the numbers that were given to islands, which no link names
    listed_order: pd.Index | None = None  # if numbered units are not listed in ascending order
    unordered: bool = False  # the order of the ids is an accident of the order of the links
    open_ended: bool = False  # there may be islands, since nothing gives the number of units
    numbered: bool = False  # a table's labels are 0 to n - 1, which pandas also gives by default
    blank_cells: int = 0  # how many were read as zeros
    caution: str | None = None
    rowless: int = 0  # how many units were dropped because the data has no rows for them
    mirrored: bool = False  # a table gave one triangle
    ends: tuple[str, str] | None = None  # the columns from and to which one-way links go


class RawWeights(NamedTuple):
    """Weights as they came, and what their values stand for."""

    matrix: Sparse
    ids: pd.Index | None = None
    content: Content = "weights"
    metadata: Metadata = Metadata()

    def noting(self, **facts: Any) -> "RawWeights":
        """Return these weights with more of their metadata filled in."""
        return self._replace(metadata=replace(self.metadata, **facts))


def from_links(
    origins: pd.Index, destinations: pd.Index, values: Floats, content: Content, size: int = 0
) -> RawWeights:
    """Build weights from the two ends of each link; ``size`` counts the islands too, if known."""
    codes, named = pd.factorize(origins.append(destinations))
    if codes.min() < 0:
        raise InputError("The list of links has a missing id. Fill it in, or remove that link.")
    rows, columns = np.split(codes, 2)
    if (twice := pd.Index(rows * len(named) + columns).duplicated()).any():
        pairs = zip(origins[twice], destinations[twice], strict=True)
        raise InputError(
            f"The list of links repeats {listing(f'{a} to {b}' for a, b in pairs)}. Keep one of "
            "each. For weights by period, pass a frame with a column named as time= names it."
        )
    matrix = csr_array((values, (rows, columns)), shape=(len(named),) * 2)
    # Origins take the first codes, so these never fall if the links come unit by unit.
    metadata = Metadata(unordered=bool((np.diff(rows) < 0).any()), open_ended=not size)
    raw = RawWeights(matrix, named.rename(None), content, metadata)
    return with_islands(raw, max(size, len(named)), origins=int(rows.max()) + 1)


def with_islands(raw: RawWeights, size: int, origins: int = 0) -> RawWeights:
    """Add the units that no link names. If the ids may be row numbers, put them in order.

    The first ``origins`` units begin a link, and were listed in their present order.
    """
    assert raw.ids is not None
    named, metadata = raw.ids, raw.metadata
    counters = (pd.RangeIndex(start, start + size) for start in (1, 0))
    fitting = (ids for ids in counters if named.dtype.kind in "iu" and named.isin(ids).all())
    ids: pd.Index | None = next(fitting, None)
    if ids is None:
        islands = [f"{UNNAMED_ISLAND}{i + 1}" for i in range(size - len(named))]
        ids = pd.Index([*named, *islands], tupleize_cols=False) if islands else named
        return raw._replace(matrix=moved(raw.matrix, np.arange(len(named)), size), ids=ids)
    places, listed = locate(named, ids), metadata.listed_order
    if not metadata.unordered and not named[:origins].is_monotonic_increasing:
        listed = named[:origins]
    guessed = tuple(np.delete(ids.to_numpy(), places).tolist())
    raw = raw._replace(matrix=moved(raw.matrix, places, size), ids=ids)
    return raw.noting(guessed=guessed, listed_order=listed, unordered=False)


def moved(matrix: Sparse, places: Ints, size: int) -> Sparse:
    """Put each unit's row and column in its place in a matrix of this size."""
    links = matrix.tocoo()
    return csr_array((links.data, (places[links.row], places[links.col])), shape=(size, size))


def link_columns(names: list[Any]) -> tuple[int, int] | None:
    """Return the positions of the columns whose names say that they are the ends of links."""
    if len(names) > MOST_EDGE_COLUMNS:
        return None
    words = [str(name).strip().lower() for name in names]
    place = {name: j for j, name in enumerate(words)}
    # Where units have both a name and a code, the code is the id.
    coded = {name: j for name, j in place.items() if "name" not in name}
    for columns in (range(len(words)), coded.values()):
        origins, destinations = ([j for j in columns if end.fullmatch(words[j])] for end in _ENDS)
        if len(origins) == len(destinations) == 1 and origins != destinations:
            return origins[0], destinations[0]
    # The US Census has "County GEOID" and "Neighbor GEOID".
    others = [name for name in coded if not _NEIGHBOUR.search(name)]
    for name in coded.keys() - others:
        own = [x for x in others if (rest := _NEIGHBOUR.sub("", name)) and rest in x]
        if len(own) == 1 and len(others) == len(coded) - 1:
            return coded[own[0]], coded[name]
    # Data on pairs of countries has columns such as ccode1 and ccode2, or ida and idb.
    pairs = [
        (j, place[name[:-1] + second])
        for name, j in place.items()
        for first, second, third in ("123", "abc", "ijk")
        if len(name) > 2 and name[0].isalpha() and not name[-2].isdigit() and name[-1] == first
        if name[:-1] + second in place and name[:-1] + third not in place
    ]
    return pairs[0] if len(pairs) == 1 and len(names) > 2 else None


def names_its_ends(names: list[Any]) -> bool:
    """Say whether the header has words for both ends of a link, or for its weight."""
    origins, destinations, weights = (
        sum(bool(kind.fullmatch(str(name).strip())) for name in names) for kind in (*_ENDS, _WEIGHT)
    )
    return origins == destinations > 0 or weights > 0


def from_edge_list(frame: pd.DataFrame) -> RawWeights:
    """Read a table with a row per link: its two ends and, optionally, its value."""
    if frame.empty:
        raise InputError("The edge list has no rows.")
    ends = link_columns(list(frame.columns)) or (0, 1)
    origins, destinations = _in_one_spelling(*(frame.iloc[:, end] for end in ends))
    if not destinations.isin(origins).any():
        raise InputError(
            f"The table is not square, and as an edge list its columns "
            f"{listing(repr(frame.columns[end]) for end in ends)} have no id in common. Name the "
            "columns of an edge list 'from', 'to' and 'weight'."
        )
    rest = [j for j in range(frame.shape[1]) if j not in ends]
    kept = [j for j in rest if not _describes_units(frame.iloc[:, j], origins, destinations)]
    values, content = _link_values(frame.iloc[:, kept])
    if content == "neighbours":
        # A row "a, a" is how a list names an island, unless it lists every unit with itself.
        loops = origins == destinations
        if not origins[loops].isin(origins[~loops]).any() or origins.isin(origins[loops]).all():
            values[loops] = 0.0
    raw = from_links(origins, destinations, values, content)
    links, mutual = raw.matrix.count_nonzero(), reciprocated(raw.matrix)
    if mutual < links or (raw.matrix - raw.matrix.T).count_nonzero():
        names = [frame.columns[end] for end in ends]
        origin, end = (
            x if isinstance(x, str) else f"column {j + 1}" for j, x in zip(ends, names, strict=True)
        )
        raw = raw.noting(ends=(origin, end))
    return raw.noting(caution=_ONE_WAY) if links > 1 and not mutual else raw


def _describes_units(column: pd.Series, *ends: pd.Index) -> bool:
    """Say whether a column holds words, such as names, that follow from one end of each link."""
    if column.dtype.kind != "O" or _WEIGHT.fullmatch(str(column.name)):
        return False
    codes, words = pd.factorize(column.map(str, na_action="ignore"))
    if len(words) < 3 or not all(word[:1].isalpha() for word in words[:3]):
        return False
    return any(pd.Series(codes).groupby(end).nunique().max() == 1 for end in ends)


def _in_one_spelling(origins: pd.Series, destinations: pd.Series) -> tuple[pd.Index, pd.Index]:
    """Make 1, 1.0 and "1" one unit. Two columns of text keep their spelling, such as "01001"."""
    ends = [pd.Index(np.asarray(end), tupleize_cols=False) for end in (origins, destinations)]
    if any(end.hasnans for end in ends):
        return ends[0], ends[1]
    if all(end.inferred_type == "string" for end in ends):
        codes, names = pd.factorize(ends[0].append(ends[1]))
        both = pd.Index([unicodedata.normalize("NFC", name.strip()) for name in names])[codes]
        return both[: len(origins)], both[len(origins) :]
    return standard_spelling(ends[0]), standard_spelling(ends[1])


def _link_values(others: pd.DataFrame) -> tuple[Floats, Content]:
    if others.shape[1] == 0:
        return np.ones(len(others)), "neighbours"
    called_weight = [bool(_WEIGHT.fullmatch(str(name).strip())) for name in others.columns]
    if others.shape[1] > 1 and sum(called_weight) != 1:
        raise InputError(
            f"The weights of the edge list could be any of its columns "
            f"{listing(map(repr, others.columns))}. Keep one, or call it 'weight'."
        )
    column = others.iloc[:, int(np.argmax(called_weight))]
    try:
        values = column.to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The column {column.name!r} of the edge list does not hold numbers ({error}). Keep "
            "the two columns of ids and, optionally, one of weights."
        ) from None
    # Where zeros abound, the list has every pair of units and a zero means no link.
    if any(called_weight) or 4 * np.count_nonzero(values) < 3 * len(values):
        return values, "weights"
    return values, "distances" if np.ptp(values) else "weights"


def reciprocated(matrix: Sparse) -> int:
    """Count the links whose reverse is a link too."""
    pattern = abs(matrix.sign())
    return int(pattern.multiply(pattern.T).count_nonzero())


def from_networkx(graph: Any) -> RawWeights:
    """Read a graph's nodes as the ids, and its edges' "weight", if they have one, as the values."""
    position: dict[Hashable, int] = {node: i for i, node in enumerate(graph)}
    edges = list(graph.edges(data="weight"))
    weighted = sum(weight is not None for *_, weight in edges)
    if 0 < weighted < len(edges):
        raise InputError("Only some edges of the graph have a 'weight'. Give one to all or none.")
    if not graph.is_directed():
        edges += [(b, a, weight) for a, b, weight in edges if a != b]
    rows, columns = (np.array([position[edge[end]] for edge in edges], int) for end in (0, 1))
    try:
        values = np.array([edge[2] if weighted else 1.0 for edge in edges], dtype=float)
    except (TypeError, ValueError):
        raise InputError("The 'weight' of each edge of the graph must be a number.") from None
    matrix = csr_array((values, (rows, columns)), shape=(len(position),) * 2)
    if matrix.nnz < len(edges):
        raise InputError("The graph has parallel edges. Merge them, and pass a Graph or DiGraph.")
    ids = pd.Index(list(position), tupleize_cols=False)
    return RawWeights(
        matrix, ids, "weights" if weighted else "neighbours", Metadata(unordered=True)
    )


class NominationsError(InputError):
    """A table of nominations was given as weights."""


def from_nominations(table: pd.DataFrame) -> RawWeights:
    """Link the person in a survey's first column to each person named beside them."""
    table = _with_ids_first(table)
    cells = table.to_numpy(object)
    filled = _filled(cells)
    cells, filled = cells[filled.any(axis=1)], filled[filled.any(axis=1)]
    if cells.shape[1] < 2 or not len(cells) or not filled[:, 0].all():
        raise InputError(
            "A table of nominations needs an id in every row of its first column, and columns of "
            "the people named. If the ids are in the index, pass table.reset_index()."
        )
    ids = _labels(cells[:, 0])
    if not ids.is_unique:
        raise InputError(
            f"The first column of the nominations repeats {listing(ids[ids.duplicated()].unique())}"
            ". Put each person's id there, in one row. If ids repeat across networks, read each "
            "network's rows alone, and join the results with stack_weights."
        )
    rows, names = np.nonzero(filled[:, 1:])[0], _labels(cells[:, 1:][filled[:, 1:]])
    lookup = IdLookup(ids)  # one column may spell a person "9", and another "9.0"
    columns = lookup.find(standard_spelling(names) if lookup.keys.is_unique else names)
    outside, own = columns < 0, columns == rows
    kept = ~(outside | own)
    matrix = csr_array((np.ones(kept.sum()), (rows[kept], columns[kept])), shape=(len(ids),) * 2)
    counts = {
        f"of people outside the table ({listing(names[outside].unique(), 4)})": outside.sum(),
        "of oneself": own.sum(),
        "of someone already named": kept.sum() - matrix.nnz,
    }
    matrix.data[:] = 1.0
    dropped = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
    message = f"Of {len(names):,} nominations, these are dropped: {dropped}." if dropped else None
    name = table.columns[0] if isinstance(table.columns[0], str) else None
    return RawWeights(matrix, ids, "neighbours", Metadata(name, caution=message))


def _with_ids_first(table: pd.DataFrame) -> pd.DataFrame:
    """Make a named index the first column, if it holds most of the people in that column."""
    index = table.index
    if table.empty or index.name is None or index.name in table or not index.is_unique:
        return table
    first = table.iloc[:, 0].to_numpy(object)
    named = _labels(first[_filled(first)])
    found = IdLookup(index).find(named)
    if 2 * (found >= 0).sum() <= len(found) or np.array_equal(found, np.arange(len(index))):
        return table
    if named.nunique() == len(index):
        raise InputError(
            f"The ids of those who name could be the index, {index.name}, or the first column. "
            "For the index pass table.reset_index(); for the column, table.reset_index(drop=True)."
        )
    return table.reset_index()


def refuse_nominations(table: pd.DataFrame, header: list[Any]) -> None:
    """Refuse a table whose second and third columns mostly hold the distinct ids of its first."""
    if names_its_ends(header) or len(table) < _FEWEST_PEOPLE:
        return
    if not table.iloc[:, 0].is_unique or not (ids := pd.Index(table.iloc[:, 0].map(str))).is_unique:
        return
    cells, lookup = table.iloc[:, 1:3].to_numpy(object), IdLookup(ids)
    filled = _filled(cells)
    for j, column in enumerate(cells.T):
        found = lookup.find(pd.Index(column[filled[:, j]], tupleize_cols=False).map(str))
        # Weights of 1 and 2 are among the ids too, but repeat more than people would.
        if len(np.unique(found)) < max(3, len(found) / 10) or (found >= 0).mean() < 0.5:
            return
    raise NominationsError(
        "The table looks like nominations: a column of ids, and columns of those whom each names. "
        "If it is, pass read_weights(table, nominations=True). If it is a list of links, call "
        "its ends 'from' and 'to'."
    )


def _filled(cells: np.ndarray) -> np.ndarray:
    blank = np.frompyfunc(lambda cell: isinstance(cell, str) and not cell.strip(), 1, 1)
    return ~(pd.isna(cells) | blank(cells).astype(bool))


def _labels(cells: np.ndarray) -> pd.Index:
    """Return cells as ids. A column with blanks holds whole numbers as floats."""
    labels = pd.Index(cells.tolist(), tupleize_cols=False)
    return labels.str.strip() if labels.inferred_type == "string" else standard_spelling(labels)
