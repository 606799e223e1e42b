"""The one rule that pairs the data's units with the weights'.

Every pairing that the inputs suggest is gathered. ``unit=`` wins, then the column that a file's
header names, then real labels. The numbers 0 to n - 1 or 1 to n may be ids or mere row numbers, so
they decide nothing: the index is kept if it holds them, or else position, and a rival pairing gives
a warning with Moran's I under each. A frame's geometry, if it has any, is better evidence.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd

from spldv_py.arrays import Ints, Sparse
from spldv_py.errors import InputError, InputWarning, collected_warnings, listing, warn
from spldv_py.inputs.tables import blank_rows
from spldv_py.inputs.weights.evidence import FAR, NEAR, Evidence, closeness
from spldv_py.inputs.weights.ids import (
    ascend,
    counter_prefix,
    counts_from,
    in_sorted_order,
    is_default,
    is_name,
    locate,
    ranks,
    unnamed_islands,
)
from spldv_py.inputs.weights.pairings import (
    Doubt,
    Finder,
    Labels,
    Pairing,
    by_row_numbers,
    column_labels,
    column_name,
    how_to_drop,
    index_labels,
    is_named_by,
    other_orders,
    restored_order,
    tuple_labels,
)
from spldv_py.inputs.weights.scaling import Weights

ALIGNMENTS = ("auto", "index", "position")

# Significance levels of Moran's I: to recommend a pairing, and to raise one that nothing suggests.
_TO_RECOMMEND, _TO_SUSPECT = 0.01, 0.001
_BY_POSITION = 'pass align="position"'


class MatchedBy(Enum):
    """How rows were paired with the weights, in the summary's words; {} is the column of ids."""

    POSITION = "by position"
    INDEX = "by id, on the index"
    COLUMN = "by id, on {}"
    POSITION_AND_COLUMN = "by position and by id, on {}"
    ROW_NUMBER = "by position, {} being the row number"
    APPEARANCE = "by position, in order of first appearance in {}"


class Match(NamedTuple):
    """The position in the weights of each unit, how it was found, and on which column."""

    positions: Ints
    by: MatchedBy
    column: Hashable = None


def match_rows(
    data: pd.DataFrame,
    weights: Weights,
    align: str = "auto",
    columns: Sequence[Hashable] | None = None,
    *,
    takes_unit: bool = True,
) -> Match:
    """Match a cross-section that names no unit column. ``columns`` are the model's."""
    if align == "position":
        return Match(_by_position(data, weights).positions, MatchedBy.POSITION)
    if align == "index":
        finder = Finder(weights)
        return Match(finder.require(finder.look_up(data.index, True)), MatchedBy.INDEX)
    matcher = _RowMatcher(data, weights, Evidence(data, columns), takes_unit)
    if not matcher.found and _only_count(weights):
        matcher = _RowMatcher(data, replace(weights, ids=None), matcher.evidence, takes_unit)
    with collected_warnings() as doubts:
        match = matcher.match()
    for doubt in doubts:
        warn(str(doubt), type(doubt))
    by_default = match.by is MatchedBy.INDEX and is_default(data.index)
    if not doubts and (by_default or match.by is MatchedBy.POSITION):
        _warn_if_scattered(matcher.evidence, weights.matrix, match.positions)
    return match


def _only_count(weights: Weights) -> bool:
    """Say whether the ids are a prefix and a count, as Stata's m1, m2 and so on are."""
    listed = weights.metadata.unordered or weights.metadata.open_ended
    return weights.ids is not None and not listed and bool(counter_prefix(weights.ids))


def _warn_if_scattered(evidence: Evidence, W: Sparse, positions: Ints) -> None:
    """Doubt neighbours that lie far apart, unless the model's columns cluster among them."""
    near = closeness(evidence.data, W, [positions])
    scattered = near is not None and near[0] < FAR
    if scattered and evidence.compare(W, [positions], ()).supported(_TO_RECOMMEND) is None:
        warn(
            "Rows are matched to the weights in their order, but by the data's geometry the "
            "supposed neighbours are hardly nearer than any two rows. A merge or a sort may have "
            "changed the order of the rows: build the weights from this frame, or give both ids. "
            f"If the weights are not geographic and the order is right, {_BY_POSITION}.",
            InputWarning,
        )


def match_units(
    labels: pd.Index, weights: Weights, align: str, panel: bool, evidence: Evidence
) -> Match:
    """Match the values of a unit column, given once each in order of first appearance."""
    finder = Finder(weights)
    foreign = weights.ids is not None and finder.lookup.find(labels[:1])[0] < 0
    if foreign and _only_count(weights) and finder.lookup.find_loosely(labels[:50]).max() < 0:
        numbers = pd.RangeIndex(1, weights.size + 1) if counts_from(labels) == 1 else None
        finder = Finder(weights := replace(weights, ids=numbers))
    ids, size, name = weights.ids, weights.size, labels.name
    in_order = Pairing(np.arange(size), "in order of first appearance", _BY_POSITION)
    if align != "position":
        # libpysal's own numbering is no set of ids, if the units have nothing in common with it.
        numbered = panel and is_default(finder.ids) and locate(labels, finder.ids).max() < 0
        has_ids = ids is not None and not numbered
        if has_ids or (len(labels) == size and counts_from(labels) == 0):
            found = finder.require(finder.look_up(labels))
            if finder.lookup.are_row_numbers:
                kept = Pairing(found, f"on the column {name}", f"pass unit={name!r}")
                rival = replace(in_order, doubt=Doubt.IF_SUPPORTED)
                _weigh_units(kept, [rival], weights, evidence, name)
            return Match(found, MatchedBy.COLUMN if has_ids else MatchedBy.ROW_NUMBER, name)
    if len(labels) != size:
        raise InputError(
            f"The data has {len(labels):,} units in the column {column_name(name)}, and the "
            f"weights have {size:,}: their sizes must agree. {how_to_drop(weights)}"
        )
    if align != "position" or evidence.has_late_entry:
        rivals = _orders_without_ids(labels, evidence.data.index, panel)
        _weigh_units(in_order, rivals, weights, evidence, name)
    return Match(in_order.positions, MatchedBy.APPEARANCE, name)


def _weigh_units(
    kept: Pairing, rivals: list[Pairing], weights: Weights, evidence: Evidence, name: Hashable
) -> None:
    """Weigh these rivals, and any other column that numbers the units."""
    numberings = dict(evidence.numberings(weights.size))
    for other, positions in numberings.items():
        remedy = f"sort the data by {other}, and pass unit={other!r}"
        reason = f"The column {other} may number the weights' rows."
        if other != name:
            rivals.append(Pairing(positions, f"on {other}", remedy, reason, Doubt.IF_SUPPORTED))
    weigh(kept, rivals, weights.matrix, evidence, [name, *numberings])


def _orders_without_ids(labels: pd.Index, index: pd.Index, panel: bool) -> list[Pairing]:
    rivals = []
    if not in_sorted_order(labels):
        reason = (
            f"The weights have no ids, and the units of the column {labels.name} do not first "
            f"appear ({listing(labels, 4)}) in their sorted order."
        )
        remedy = f"pass data.sort_values({labels.name!r}, ignore_index=True)"
        rivals.append(Pairing(ranks(labels), "in sorted order", remedy, reason))
    if not panel and len(index) == len(labels) and (restored := restored_order(index)):
        rivals.append(restored)
    return rivals


def weigh(
    kept: Pairing,
    rivals: Sequence[Pairing],
    W: Sparse,
    evidence: Evidence,
    id_columns: Collection[Hashable],
    *,
    refuse: bool = False,
    fallback: Pairing | None = None,
) -> Pairing:
    """Warn, or refuse to choose, if rivals contradict ``kept``, and return the pairing to use.

    That is ``kept``, unless the evidence supports only the ``fallback``.
    """
    pairings = [kept]
    for rival in sorted(rivals, key=lambda pairing: -pairing.doubt):
        if not any(rival.agrees(other) for other in pairings):
            pairings.append(rival)
    if len(pairings) == 1:
        return kept
    positions, doubt = [pairing.positions for pairing in pairings], pairings[1].doubt
    near = closeness(evidence.data, W, positions) if evidence.unit is None else None
    if near is not None and near.max() > NEAR:
        best: int | None = int(near.argmax())
        nearest = pairings[near.argmax()]
        if nearest is kept or (fallback is not None and nearest.agrees(fallback)):
            return nearest
        found = f"By the data's geometry, neighbours are nearest if matched {nearest.name}."
    else:
        moran = evidence.compare(W, positions, id_columns)
        best, found = moran.supported(_TO_RECOMMEND), moran.describe([x.name for x in pairings])
        refuted = doubt == Doubt.UNLESS_REFUTED and best == 0
        if refuted or (doubt == Doubt.IF_SUPPORTED and moran.supported(_TO_SUSPECT) in (None, 0)):
            return kept
    if fallback is not None and best is not None and pairings[best].agrees(fallback):
        kept = pairings[best]
    findings = " ".join([*(pairing.reason for pairing in pairings if pairing.reason), found])
    choices = "; ".join(f"to match {pairing.name}, {pairing.remedy}" for pairing in pairings)
    if best is None:
        advice = f"That does not settle it, so check how the weights were made: {choices}."
    else:
        advice = f"That supports matching {pairings[best].name}: {pairings[best].remedy}."
    if refuse:
        advice += "" if best is None else f" The choices are: {choices}."
        raise InputError(f"The match of rows to weights is ambiguous. {findings} {advice}")
    warn(
        f"Rows are matched to the weights {kept.name}, which is not the only way. {findings} "
        f"{advice}",
        InputWarning,
    )
    return kept


def _by_position(data: pd.DataFrame, weights: Weights) -> Pairing:
    if len(data) != weights.size:
        raise InputError(
            f"The data has {len(data):,} rows and the weights have {weights.size:,} units: their "
            f"sizes must agree.{blank_rows(data)} For a panel, pass unit= and time=. "
            f"{how_to_drop(weights)}"
        )
    if weights.ids is not None and unnamed_islands(weights.ids):
        raise InputError(
            "The list of links has islands, and does not say which rows they are, so the data "
            "cannot be matched by position. Name the column of ids with unit=."
        )
    weights.check_numbering()
    return Pairing(np.arange(weights.size), "by position", _BY_POSITION)


class _RowMatcher:
    """Chooses among the pairings of a cross-section."""

    def __init__(
        self, data: pd.DataFrame, weights: Weights, evidence: Evidence, takes_unit: bool
    ) -> None:
        self.data, self.weights, self.evidence = data, weights, evidence
        self.takes_unit, self.finder = takes_unit, Finder(weights)
        self.in_order = Pairing(np.arange(weights.size), "by position", _BY_POSITION)
        self.columns, self.found = column_labels(data), []
        if weights.ids is not None:
            # A default index names no units, unless the weights count from 0 as well.
            silent = is_default(data.index) and self.finder.lookup.start != 0
            index = [] if silent else index_labels(data.index)
            candidates = [(x, True) for x in index] + [(x, False) for x in self.columns]
            candidates += [(x, False) for x in tuple_labels(data, weights.ids)]
            self.found = self.finder.holders(candidates)
        self.complete = [labels for labels in self.found if labels.are_all(weights.size)]

    def match(self) -> Match:
        header = self.weights.metadata.id_column
        named = [x for x in self.complete if is_named_by(header, x.values.name)]
        if named:
            return self._on_named(min(named, key=lambda x: x.values.name != header))
        if self.finder.lookup.are_row_numbers:
            return self._among_numbers()
        return self._on_real_labels() if self.complete else self._without_labels()

    def _on_named(self, labels: Labels) -> Match:
        """Take the header's column. But spdep can write row numbers under such a header."""
        if not self.finder.lookup.are_row_numbers:
            return self._result(labels)
        named, index = self._pairing(labels), next((x for x in self.complete if x.in_index), None)
        unnamed = self.in_order if index is None else self._pairing(index)
        rivals = [self.in_order, *map(self._pairing, self.complete)]
        if self._weigh(named, rivals, Doubt.IF_SUPPORTED, fallback=unnamed) is named:
            return self._result(labels)
        return (
            Match(unnamed.positions, MatchedBy.POSITION) if index is None else self._result(index)
        )

    def _on_real_labels(self) -> Match:
        """Two sets of real labels that disagree are rivals; the index, then position, decides."""
        kept = min(self.complete, key=lambda x: (not x.in_index, not x.in_order))
        decided = kept.in_index or kept.in_order
        self._weigh(
            self._pairing(kept), list(map(self._pairing, self.complete)), refuse=not decided
        )
        if not decided:
            self._weigh(self._pairing(kept), [self.in_order], at_most=Doubt.IF_SUPPORTED)
        return self._result(kept)

    def _without_labels(self) -> Match:
        """Go by position only if no labels contradict it, and name those that nearly match."""
        # Row numbers overlap with real ids by chance.
        near = [x for x in self.found if counts_from(x.values) not in (0, 1)]
        for labels in near:
            in_place = labels.in_order and len(self.data) == self.weights.size
            if not in_place or (labels.in_index and not labels.loose):
                self.finder.require(labels)
        kept = _by_position(self.data, self.weights)
        if near:
            warn(
                f"Rows are matched to the weights by position, which agrees with {near[0].source}, "
                f"but not all its ids are the weights'. {self.finder.mismatches(near[0])} Correct "
                f"the ids, or {_BY_POSITION}.",
                InputWarning,
            )
        elif restored := restored_order(self.data.index):
            self._weigh(kept, [restored])
        elif unused := self._why_ids_matter():
            warn(
                f"Rows are matched to the weights by position, since the data does not hold their "
                f"ids ({listing(self.finder.ids, 4)}). {unused} Add the ids to the data, or "
                f"{_BY_POSITION} if both are in the same order.",
                InputWarning,
            )
        return Match(kept.positions, MatchedBy.POSITION)

    def _why_ids_matter(self) -> str | None:
        """Give a reason not to trust position, where the weights' ids are nowhere in the data."""
        metadata, index = self.weights.metadata, self.data.index
        if metadata.unordered or metadata.open_ended:
            return "A list of links has no order of its own."
        if named := [name for name in self.data.columns if is_named_by(metadata.id_column, name)]:
            return f"The weights name the column {named[0]}, which has other values."
        if all(isinstance(x[0], str) and is_name(x[0]) for x in (index, self.finder.ids)):
            return f"The data's index has other names ({listing(index, 4)})."
        return None

    def _among_numbers(self) -> Match:
        """Keep the index if it holds the ids, or else position, and weigh every other pairing."""
        index = next((x for x in self.complete if x.in_index), None)
        if index is None:
            self._refuse_named_index()
            kept = _by_position(self.data, self.weights)
        else:
            kept = self._pairing(index)
        twice_numbered = index is not None and not index.in_order and self.finder.lookup.start == 0
        if twice_numbered and self._of_two_numberings(kept).agrees(self.in_order):
            return Match(self.in_order.positions, MatchedBy.POSITION)
        rivals = self._numbered_rivals(index)
        witnesses = [x for x in self.complete if not x.in_index and self._pairing(x).agrees(kept)]
        at_most = Doubt.ALWAYS
        if witnesses:
            # Numbers that are out of order on both sides do not agree by chance.
            ascending = ascend(self.finder.lookup.keys) or ascend(witnesses[0].values)
            at_most = Doubt.UNLESS_REFUTED if ascending else Doubt.IF_SUPPORTED
        self._weigh(kept, rivals, at_most)
        if index is not None:
            return self._result(index)
        return Match(
            kept.positions, MatchedBy.POSITION, witnesses[0].values.name if witnesses else None
        )

    def _numbered_rivals(self, index: Labels | None) -> list[Pairing]:
        rivals = [self._pairing(x) for x in self.complete if x is not index]
        for x in self.found:
            if (
                x.in_index
                or x in self.complete
                or in_sorted_order(x.values)
                or counts_from(x.values) is not None
            ):
                continue
            # One stray may be a typo. Several distinct ones are codes with gaps, as FIPS codes are.
            gaps = x.values.is_unique and len(x.values) - x.distinct > 1
            rivals.append(
                replace(self._pairing(x), doubt=Doubt.IF_SUPPORTED if gaps else Doubt.ALWAYS)
            )
        if index is None or is_default(index.values):
            rivals += other_orders(self.weights, self.finder.lookup)
        if index is not None:
            ascending = ascend(self.finder.lookup.keys) or ascend(index.values)
            rivals.append(
                replace(self.in_order, doubt=Doubt.ALWAYS if ascending else Doubt.IF_SUPPORTED)
            )
        elif restored := restored_order(self.data.index):
            rivals.append(restored)
        if ascend(self.finder.lookup.keys):
            has_ids, numbered = self.weights.ids is not None, self.weights.metadata.numbered
            for values in self.columns:
                if (start := counts_from(values)) in (0, 1):
                    likely = has_ids or (numbered and start == 0)
                    doubt = Doubt.UNLESS_REFUTED if likely else Doubt.IF_SUPPORTED
                    rivals.append(by_row_numbers(values, doubt))
        return rivals

    def _refuse_named_index(self) -> None:
        """Refuse an index that holds just some of 1 to n, if its name shows it is meant as ids."""
        if self.finder.lookup.start == 1 and not self.complete:
            for labels in self.found:
                if labels.in_index and labels.values.name is not None:
                    self.finder.require(labels)

    def _of_two_numberings(self, on_index: Pairing) -> Pairing:
        """Choose between the index and position, which only the data's geometry can do."""
        reason = (
            f"The data's index and the weights' ids both run from 0 to {self.weights.size - 1}, in "
            "different orders."
        )
        rivals = [self.in_order, *map(self._pairing, self.complete)]
        return self._weigh(
            replace(on_index, reason=reason), rivals, refuse=True, fallback=self.in_order
        )

    def _pairing(self, labels: Labels) -> Pairing:
        name = labels.values.name
        if labels.in_index and self.data.index.nlevels == 1:
            remedy = 'pass align="index"'
        elif self.takes_unit:
            remedy = f"pass unit={list(name) if isinstance(name, tuple) else name!r}"
        else:
            remedy = f'make {name} the index and pass align="index"'
        reason = ""
        if labels not in self.complete:
            reason = f"Most of the ids are in {labels.source}. {self.finder.mismatches(labels)}"
            remedy = f"correct its ids and {remedy}"
        return Pairing(labels.positions, f"on {labels.source}", remedy, reason)

    def _weigh(
        self,
        kept: Pairing,
        rivals: list[Pairing],
        at_most: Doubt = Doubt.ALWAYS,
        refuse: bool = False,
        fallback: Pairing | None = None,
    ) -> Pairing:
        rivals = [replace(rival, doubt=min(rival.doubt, at_most)) for rival in rivals]
        if all(map(kept.agrees, rivals)):
            return kept
        ids = [x.values.name for x in self.found]
        ids += [x.name for x in self.columns if counts_from(x) is not None]
        W = self.weights.matrix
        return weigh(kept, rivals, W, self.evidence, ids, refuse=refuse, fallback=fallback)

    def _result(self, labels: Labels) -> Match:
        if labels.in_index:
            return Match(labels.positions, MatchedBy.INDEX)
        by = MatchedBy.POSITION_AND_COLUMN if labels.in_order else MatchedBy.COLUMN
        return Match(labels.positions, by, labels.values.name)
