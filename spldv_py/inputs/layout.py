"""Give each row of the data its place: a unit of the weights and, in a panel, a period."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Ints, Sparse
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.bundle import Panel
from spldv_py.inputs.formula.values import is_categorical, plain
from spldv_py.inputs.options import check_choice
from spldv_py.inputs.panel.periods import Calendar
from spldv_py.inputs.tables import any_of, find_column, has_all, missing_in, refuse_missing
from spldv_py.inputs.weights.evidence import Evidence
from spldv_py.inputs.weights.ids import as_tuples, is_default, locate
from spldv_py.inputs.weights.matching import ALIGNMENTS, Match, MatchedBy, match_rows, match_units
from spldv_py.inputs.weights.pairings import column_name
from spldv_py.inputs.weights.scaling import STYLES, Weights, as_weights
from spldv_py.inputs.weights.stacking import (
    GivenWeights,
    block_diagonal,
    for_periods,
    on_common_units,
    read_by_period,
)

# The share of link weight that dropped rows may take without a warning. It costs λ about 0.04.
MOST_LINKS_LOST = 0.15


@dataclass(frozen=True)
class Options:
    """The input options that every estimator takes, but for the subset."""

    unit: Any = None  # a column's name, or a tuple of several; a list becomes a tuple
    time: Hashable = None
    align: str = "auto"
    style: str | None = None
    na_action: str = "raise"
    gaps: str = "raise"

    def __post_init__(self) -> None:
        check_choice("align", self.align, ALIGNMENTS)
        check_choice("style", self.style, STYLES)
        check_choice("na_action", self.na_action, ("raise", "omit", "latent"))
        is_list = isinstance(self.unit, list) and len(self.unit) > 0
        if is_list and all(isinstance(x, Hashable) for x in self.unit):
            several = tuple(self.unit) if len(self.unit) > 1 else self.unit[0]
            object.__setattr__(self, "unit", several)
        for option, name in (("unit", self.unit), ("time", self.time)):
            if not isinstance(name, Hashable):
                raise InputError(f"{option} is a {type(name).__name__}. Give a column's name.")
        if self.time is not None and (self.unit is None or self.time in self.unit_columns):
            raise InputError("A panel needs unit= as well as time=, naming another column.")
        if self.unit is not None and self.align == "index":
            raise InputError('unit= and align="index" both say where the ids are. Pass one.')

    @classmethod
    def taken_from(cls, given: dict[str, Any]) -> "Options":
        """Remove these options from some keywords, and check them."""
        return cls(**{x.name: given.pop(x.name) for x in fields(cls) if x.name in given})

    @property
    def keys(self) -> list[Hashable]:
        """The columns that identify a row."""
        return [name for name in (*self.unit_columns, self.time) if name is not None]

    @property
    def unit_columns(self) -> tuple[Hashable, ...]:
        """The columns that together identify a unit."""
        return self.unit if isinstance(self.unit, tuple) else (self.unit,)

    def read(self, listw: Any) -> GivenWeights:
        """Check and scale the weights, with one warning if they may not be what was meant."""
        source = (
            as_weights(listw, self.style)
            if self.time is None
            else read_by_period(listw, self.style, self.time)
        )
        every = [source] if isinstance(source, Weights) else source.values()
        if caution := next((weights.caution for weights in every if weights.caution), None):
            warn(caution, InputWarning)
        return source

    def calendar(self, data: pd.DataFrame, keep: Bools | None, timed: bool = False) -> Calendar:
        """Return the periods of the kept rows, or of all. If ``timed``, their order matters."""
        return Calendar.of(find_column(data, self.time), unit_column(data, self.unit), keep, timed)

    def complete(
        self,
        data: pd.DataFrame,
        names: Sequence[Hashable],
        wanted: Bools,
        optional: Collection[Hashable] = (),
    ) -> Bools:
        """Return the wanted rows that have all these columns; the others raise or go.

        ``optional`` are the columns that ``na_action="latent"`` would allow to be missing.
        """
        masks, why = missing_in(data, names), ""
        if self.na_action == "latent":
            why = ' With na_action="latent", only the outcome may be missing.'
        elif all(name in optional for name, mask in masks.items() if mask[wanted].any()):
            why = ' With na_action="latent", those rows would stay in the model as neighbours.'
        if self.na_action != "omit":
            refuse_missing(data, masks, wanted, why)
        if not (keep := wanted & ~any_of(masks, len(data))).any():
            raise InputError(f"No rows are left: each has a missing value in {listing(masks)}.")
        return keep


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the data's rows belong."""

    unit: Ints  # for each row, a position in the weights; -1 if it has none
    period: Ints  # for each row, a position in `periods`; all 0 in a cross-section
    units: pd.Index  # the data's label for each unit of the weights
    periods: pd.Index | None
    weights: list[Weights]  # one per period, all on the same units
    matched_by: MatchedBy
    id_column: Hashable = None  # the column that holds the ids, if one was named or found
    after_gaps: tuple[int, ...] | None = None  # such periods, if units start afresh after a gap

    @property
    def by_id(self) -> bool:
        """Whether ids, and not position alone, paired the rows with the weights."""
        return self.matched_by in (MatchedBy.INDEX, MatchedBy.COLUMN, MatchedBy.POSITION_AND_COLUMN)

    def sort(self, keep: Bools) -> Ints:
        """Return the kept rows in computing order."""
        rows = np.flatnonzero(keep)
        if self.periods is not None:
            return rows[np.argsort(self.period[rows] * len(self.units) + self.unit[rows])]
        slots = np.full(len(self.units), -1)
        slots[self.unit[rows]] = rows
        return slots[slots >= 0]

    def weights_among(self, rows: Ints) -> Sparse:
        """Return the weights among these rows, which come period by period."""
        blocks = [
            self.weights[self.period[part[0]]].among(self.unit[part]).matrix
            for part in self._by_period(rows)
        ]
        return block_diagonal(blocks)

    def share_of_links(self, rows: Ints, others: Bools) -> float:
        """Return the share of these rows' weights that is on links to the ``others``."""
        others = others & (self.unit >= 0) & (self.period >= 0)
        if not others.any():
            return 0.0
        marked = np.zeros((len(self.weights), len(self.units)))
        marked[self.period[others], self.unit[others]] = 1
        part = total = 0.0
        for block in self._by_period(rows):
            period = self.period[block[0]]
            links = abs(self.weights[period].matrix[self.unit[block]])
            part, total = part + (links @ marked[period]).sum(), total + links.sum()
        return float(part / total) if total else 0.0

    def _by_period(self, rows: Ints) -> list[Ints]:
        return np.split(rows, np.flatnonzero(np.diff(self.period[rows])) + 1)

    def panel(self, rows: Ints) -> Panel | None:
        """Return the units and periods of these rows."""
        if self.periods is None:
            return None
        unit, units = _compact(self.unit[rows], self.units)
        period, periods = _compact(self.period[rows], self.periods)
        return Panel(unit, period, units, periods)

    def name_cells(self, periods: Ints, units: Ints) -> str:
        """Name units in periods for a message."""
        assert self.periods is not None
        cells = dict.fromkeys(zip(self.units[units], self.periods[periods], strict=True))
        return listing(f"unit {unit} in period {period}" for unit, period in cells)

    def notes(self) -> list[tuple[str, str]]:
        """Say how the weights are scaled and how the rows were matched to them."""
        distinct = dict.fromkeys(self.weights)
        scaling = " or ".join(dict.fromkeys(weights.scaling for weights in distinct))
        by_period = ", changing by period" if len(distinct) > 1 else ""
        facts = [weights.metadata for weights in distinct]
        blanks, ends = sum(x.blank_cells for x in facts), facts[0].ends
        remarks = {
            f"{blanks:,} blank cells read as zeros": blanks,
            "one triangle given, and mirrored": any(x.mirrored for x in facts),
            "links go from {} (who is affected) to {}".format(*ends or "  "): ends,
            f"{facts[0].rowless:,} units without rows dropped": facts[0].rowless,
        }
        said = "; ".join([scaling + by_period, *(text for text, holds in remarks.items() if holds)])
        matched = self.matched_by.value.format(column_name(self.id_column))
        return [("Weights", said), ("Rows matched", matched)]


def place(
    data: pd.DataFrame,
    source: GivenWeights,
    options: Options,
    keep: Bools,
    rowless: pd.Index | None = None,
    calendar: Calendar | None = None,
    columns: Sequence[Hashable] | None = None,
) -> Layout:
    """Match all rows to the weights, or only the kept ones if the weights are for those alone.

    ``rowless`` lists units that need no rows. ``calendar`` has the rows' periods, if known.
    ``columns`` are the model's: their Moran's I is reported if pairings conflict.
    """
    if options.unit is None:
        assert isinstance(source, Weights)
        return _place_rows(data, source, options, keep, columns)
    placed = keep if keep.all() else has_all(data, options.keys)
    period: Ints = np.zeros(len(data), dtype=np.intp)
    periods = None
    if options.time is not None:  # the periods that a subset drops need no weights
        period, periods, *_ = calendar or options.calendar(data, keep)
    weights, members = on_common_units(for_periods(source, periods))
    column = unit_column(data, options.unit)
    if (
        isinstance(source, dict)
        and (period < 0).any()
        and column[placed].nunique() > weights[0].size
    ):
        # A unit whose periods were all dropped is in none of the weights that are left.
        placed = placed & column.isin(column[placed & (period >= 0)]).to_numpy()
    if not keep.all() and column[keep].nunique() == weights[0].size:
        placed = keep if periods is None else placed & column.isin(column[keep]).to_numpy()
    unit, labels = _number_units(column, placed, weights[0], options, rowless)
    if members is None:
        grown = {x: x.for_units(len(labels)) for x in dict.fromkeys(weights)}
        weights = [grown[x] for x in weights]
    if options.na_action == "omit" and options.align != "position":
        weights, members = _without_rowless(weights, members, labels)
    evidence = Evidence(
        data, columns, unit, options.align == "position" and _enter_late(unit, period)
    )
    match = match_units(labels, weights[0], options.align, options.time is not None, evidence)
    if (extra := labels[unit.max() + 1 :]).size and match.by is MatchedBy.APPEARANCE:
        raise _unknown_adopters(extra)
    unit = np.where((unit < 0) | (period < 0), -1, match.positions[unit])
    units = _in_weights_order(labels, match)
    layout = Layout(unit, period, units, periods, weights, match.by, match.column)
    layout = replace(layout, after_gaps=calendar.after_gaps) if calendar else layout
    check_cells(layout, members)
    return layout


def _without_rowless(
    weights: list[Weights], members: Bools | None, labels: pd.Index
) -> tuple[list[Weights], Bools | None]:
    """Drop the weights' units that the data lacks, if it has no others."""
    first = weights[0]
    if first.ids is None or len(labels) >= first.size:
        return weights, members
    kept = np.unique(locate(labels, first.ids))
    if kept[0] < 0 or len(kept) < len(labels):
        return weights, members
    links = abs(first.matrix[kept])
    if (share := 1 - links[:, kept].sum() / (links.sum() or 1)) > MOST_LINKS_LOST:
        warn(
            f"The rows in use lose {share:.0%} of their link weight with the "
            f"{first.size - len(kept):,} units that have no rows. That biases the spatial "
            "parameter towards zero, and the indirect impacts with it. Add their rows, or choose "
            "a sample that keeps neighbours together, such as a whole region.",
            InputWarning,
        )
    fewer = {
        x: replace(x.among(kept), metadata=replace(x.metadata, rowless=first.size - len(kept)))
        for x in dict.fromkeys(weights)
    }
    return [fewer[x] for x in weights], None if members is None else members[:, kept]


def _enter_late(unit: Ints, period: Ints) -> bool:
    """Say whether units that enter late first appear behind units that they come before."""
    cells = pd.DataFrame({"unit": unit, "period": period})[unit >= 0]
    opening = cells["unit"][cells["period"] == cells["period"].iloc[0]]
    return len(opening) <= unit.max() and cells.groupby("period")["unit"].diff().min() < 0


def unit_column(data: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column of ids, as plain values; those of several columns are tuples."""
    if isinstance(name, tuple):
        ids = as_tuples(unit_column(data, part) for part in name)
        return pd.Series(ids.to_numpy(), data.index, name=name)
    column = find_column(data, name)
    return plain(column.astype(object) if is_categorical(column) else column)


def _place_rows(
    data: pd.DataFrame,
    weights: Weights,
    options: Options,
    keep: Bools,
    columns: Sequence[Hashable] | None,
) -> Layout:
    only_kept = len(data) != weights.size == keep.sum()
    part = data[keep] if only_kept else data
    weights = weights.for_units(len(part))
    match = match_rows(part, weights, options.align, columns)
    unit = np.full(len(data), -1)
    unit[keep if only_kept else slice(None)] = match.positions
    has_better = weights.ids is not None and match.by is not MatchedBy.INDEX
    own_labels = part.index.is_unique and not (has_better and is_default(part.index))
    units = _in_weights_order(part.index, match) if own_labels else weights.labels
    period = np.zeros(len(data), dtype=np.intp)
    return Layout(unit, period, units, None, [weights], match.by, match.column)


def _number_units(
    column: pd.Series, placed: Bools, weights: Weights, options: Options, rowless: pd.Index | None
) -> tuple[Ints, pd.Index]:
    """Return each row's unit, or -1, and the units in order of first appearance."""
    codes, labels = pd.factorize(column[placed])
    extra = labels[:0] if rowless is None else rowless[locate(rowless, labels) < 0]
    if len(extra):
        labels = _with_rowless(labels, extra, weights)
    labels = labels.rename(options.unit)
    if options.time is None and len(codes) > len(labels):
        repeated = labels[np.bincount(codes) > 1]
        raise InputError(
            f"There are repeated ids in the column {column_name(options.unit)}: "
            f"{listing(repeated)}. A cross-section has one row per unit; for a panel, pass time= "
            'too. If ids repeat across networks, name both columns: unit=["school", "pupil"].'
        )
    unit = np.full(len(column), -1)
    unit[placed] = codes
    return unit, labels


def _with_rowless(labels: pd.Index, extra: pd.Index, weights: Weights) -> pd.Index:
    if (
        unknown := extra[locate(extra, weights.labels) < 0]
    ).size and not weights.metadata.open_ended:
        raise _unknown_adopters(unknown)
    return labels.append(extra)


def _unknown_adopters(units: Any) -> InputError:
    return InputError(
        f"adopted_before has units that are in neither the data nor the weights' ids: "
        f"{listing(units)}. Check their spelling."
    )


def _in_weights_order(labels: pd.Index, match: Match) -> pd.Index:
    order = np.empty(len(labels), dtype=np.intp)
    order[match.positions] = np.arange(len(labels))
    return labels.take(order)


def check_cells(layout: Layout, members: Bools | None) -> None:
    """Refuse a unit that has two rows in a period, or a row in a period whose weights lack it."""
    if layout.periods is None:
        return
    placed = layout.unit >= 0
    unit, period = layout.unit[placed], layout.period[placed]
    if (twice := pd.Index(period * len(layout.units) + unit).duplicated()).any():
        raise InputError(
            f"The panel has repeated rows for {layout.name_cells(period[twice], unit[twice])}. "
            "Keep one row for each unit and period."
        )
    if members is not None and (unlisted := ~members[period, unit]).any():
        raise InputError(
            f"The data has rows for {layout.name_cells(period[unlisted], unit[unlisted])}, which "
            "that period's weights lack. Add the units to those weights, or drop the rows."
        )


def _compact(codes: Ints, labels: pd.Index) -> tuple[Ints, pd.Index]:
    used = np.bincount(codes, minlength=len(labels)) > 0
    return (np.cumsum(used) - 1)[codes], labels[used]
