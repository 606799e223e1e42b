"""Weights in the cells of a text file or a spreadsheet: find the table, its header and its ids."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.weights.decoding import FileError, as_number
from spldv_py.inputs.weights.frames import ends_in_total, from_square, is_counter
from spldv_py.inputs.weights.ids import from_text, is_name, standard_spelling
from spldv_py.inputs.weights.links import (
    NominationsError,
    RawWeights,
    from_edge_list,
    from_nominations,
    link_columns,
    refuse_nominations,
)

_MOST_NOTES = 6
_ERROR_CELL = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_NOT_AVAILABLE = ("na", "nan", "n/a", "null", "none", "inf", ".")


class Sheet:
    """A grid of cells. Each distinct cell is read once, as text and, if it can be, as a number."""

    def __init__(self, cells: pd.DataFrame) -> None:
        codes, distinct = pd.factorize(cells.to_numpy(object).ravel())
        texts = [str(cell).replace("\xa0", " ").strip() for cell in distinct]
        self.codes: Ints = codes.reshape(cells.shape)
        self.text = np.array([*texts, ""], dtype=object)  # a missing cell has the code -1
        self.by_point: Floats = np.array([as_number(text) for text in self.text])
        self.by_comma = self.by_point.copy()
        marked = [i for i, text in enumerate(texts) if "," in text or "." in text]
        self.by_comma[marked] = [as_number(texts[i], ",") for i in marked]
        self.number: Floats = np.where(np.isnan(self.by_point), self.by_comma, self.by_point)
        self.blank: Bools = self.text == ""
        self.error: Bools = np.array([bool(_ERROR_CELL.fullmatch(text)) for text in self.text])

    def read(self) -> RawWeights:
        """Return the weights, from the least trimmed part of the grid that holds any."""
        faults = []
        for codes in self._parts():
            try:
                return self._table(self._without_totals(codes))
            except (_TwoReadingsError, NominationsError):
                raise
            except InputError as error:
                faults.append(error)
        raise faults[-1] if faults else FileError("which is empty.")

    def _parts(self) -> Iterator[Ints]:
        """Yield the grid, then what is left without empty lines, titles and footnotes.

        The whole comes first because a line of blank cells, or an id alone, may be an island.
        """
        filled = ~self.blank[self.codes]
        rows, columns = np.array(filled.any(axis=1)), filled.any(axis=0)
        if not rows.any():
            return
        # Whatever stands above the header of a list of links is a title.
        headers = filter(self._heads_links, np.flatnonzero(rows)[1 : _MOST_NOTES + 1])
        if start := next(headers, 0):
            rows[:start] = False
        elif not (rows.all() and columns.all()):
            yield self.codes
            yield self.codes[:, : np.flatnonzero(columns)[-1] + 1]
        codes, filled = self.codes[rows], filled[rows]
        is_note = (filled.sum(axis=1) == 1) & np.isnan(self.number[codes]).any(axis=1)
        occurs_once = np.bincount(codes[filled], minlength=len(self.text))[codes] == 1
        is_note &= (occurs_once & filled).any(axis=1)
        above, below = (min(int(np.argmin(x)), _MOST_NOTES) for x in (is_note, is_note[::-1]))
        for first, last in product(range(above + 1), range(below + 1)):
            kept = slice(first, len(codes) - last)
            yield codes[kept][:, filled[kept].any(axis=0)]

    def _heads_links(self, row: int) -> bool:
        names = self.codes[row]
        ends = link_columns(self.text[names].tolist())
        return ends is not None and np.isin(self.codes, names[list(ends)]).sum() == 2

    def _without_totals(self, codes: Ints) -> Ints:
        """Drop a last row and a last column that sum the others, under a name such as "Total"."""
        for _ in range(2):  # the second turn does the columns, and transposes the grid back
            if len(codes) > 3 and np.isnan(self.number[name := codes[-1, 0]]):
                values = np.where(self.blank[codes[:, 1:]], np.nan, self.number[codes[:, 1:]])
                is_unit = name in codes[0] and not np.nansum(values[1:, -1])
                words = np.isnan(self.number[codes[-1, 1:]]).any()
                if not (is_unit or words) and (ends_in_total(values) or ends_in_total(values[1:])):
                    codes = codes[:-1]
            codes = codes.T
        return codes

    def _table(self, codes: Ints) -> RawWeights:
        height, width = codes.shape
        if 2 < width < height - 1 and pd.Index(codes[1:, 0]).is_unique:
            refuse_nominations(pd.DataFrame(self.text[codes[1:]]), self.text[codes[0]].tolist())
        if width == 4 and self._is_census_list(codes):  # a unit's later lines leave its cells blank
            ids = pd.DataFrame(codes[:, 1::2]).mask(self.blank[codes[:, 1::2]]).ffill()
            return self._edge_list(ids.to_numpy(np.intp))
        heads_rows = width == height and np.isin(codes[0, 1:], codes[1:, 0]).all()
        if not heads_rows and link_columns(self.text[codes[0]].tolist()):
            return self._edge_list(codes)
        if width == 4 and height > 5 and self.blank[codes[0, 0]] and self._is_counter(codes[1:, 0]):
            return self._edge_list(codes[:, 1:], header=True)
        if width in (2, 3) and height > width + 1:
            return self._edge_list(codes)
        return self._matrix(codes)

    def _matrix(self, codes: Ints) -> RawWeights:
        readings, faults = {}, []
        for name, (header, ids) in self._layouts(codes).items():
            try:
                readings[f"a matrix {name}"] = self._square(codes, header, ids)
            except InputError as error:
                faults.append(error)
        if codes.shape[1] in (2, 3):
            readings = self._or_links(codes, readings)
        if len(readings) > 1:
            raise _TwoReadingsError(
                f"which can be read in two ways: as {' or as '.join(readings)}. Give a matrix a "
                "header and a first column of ids, with a name such as 'id' in the first cell. "
                "Give a list of links the header 'from', 'to', 'weight'."
            )
        if readings:
            return next(iter(readings.values()))
        raise faults[0] if faults else self._not_square(codes)

    def _is_census_list(self, codes: Ints) -> bool:
        """Recognise name, code, neighbour's name, neighbour's code, with no header."""
        named, numbered = np.isnan(self.number[codes]), ~self.blank[codes[:, 3]]
        return bool(
            named[0, ::2].all()
            and not named[:, 1::2].any()
            and numbered.all()
            and not self.blank[codes[0, 1]]
        )

    def _or_links(self, codes: Ints, matrices: dict[str, RawWeights]) -> dict[str, RawWeights]:
        """Return the readings of a table so small that it may be a matrix or a list of links."""
        readings = {name: x for name, x in matrices.items() if not x.matrix.diagonal().any()}
        if not readings:
            return {"a list of links": self._edge_list(codes)}
        if (codes[:, 0] != codes[:, 1]).all() and not self._has_names(codes):
            with suppress(InputError):
                readings["a list of links"] = self._edge_list(codes)
        return readings

    def _layouts(self, codes: Ints) -> dict[str, tuple[bool, int]]:
        """Return the ways to make the grid square: whether it has a header, and its id columns."""
        height, width = codes.shape
        if width == height - 1 and self._could_be_ids(codes[0]) and self._is_numeric(codes[1:]):
            return {"with a header": (True, 0)}
        if width == height + 1 > 2 and self._is_counter(codes[1:, 0]):
            numbered = self._could_be_ids(self._header(codes, 2))
            if numbered and self._could_be_ids(codes[1:, 1]):
                return {"with row numbers and ids": (True, 2)}
        if width == height + 1 and self._is_numeric(codes[:, 1:]):
            is_ids = self._has_names(codes[:, 0]) or self._could_be_ids(codes[:, 0])
            filled = not self.blank[codes[:, 0]].any()
            return {"with a column of ids": (False, 1)} if is_ids and filled else {}
        if width != height or not self._is_numeric(codes[1:, 1:]):
            return {}
        bare, with_ids = self._square_layouts(codes)
        return {
            **({f"of {height} units without ids": (False, 0)} if bare else {}),
            **({f"of {height - 1} units with ids": (True, 1)} if with_ids else {}),
        }

    def _square_layouts(self, codes: Ints) -> tuple[bool, bool]:
        """Say whether the first row and column may be weights, and whether they may be ids."""
        header, first = self._header(codes, 1), codes[1:, 0]
        if not self._has_names(header) and np.count_nonzero(self.number[header] == 0) > 1:
            return True, False
        if self._has_names(codes[0]) and self._has_names(codes[:, 0]):
            return False, True
        corner, blank = codes[0, 0], self.blank[codes]
        no_weight = np.isnan(self.number[corner]) or (blank[0, 0] and not blank.diagonal().all())
        if no_weight and len(set(first)) == len(first) > 2 and len({*first} - {*header}) < 2:
            return False, True  # even ids with decimals, as census tracts have
        if not (len(first) and self._could_be_ids(header) and self._could_be_ids(first)):
            return True, False
        # Distinct whole numbers on both sides may be ids, or else distances or flows.
        if no_weight or self.number[corner] != 0:
            return False, True
        if not (set(header) == set(first) or self._is_counter(header) or self._is_counter(first)):
            return True, False
        return not (blank.sum() > blank.trace() or self._has_names(codes)), True

    def _header(self, codes: Ints, ids: int) -> Ints:
        """Return the column names. R's write.table has no cell above the row names."""
        short = ids and self.blank[codes[0, -1]] and not self.blank[codes[0, 0]]
        return codes[0, ids - 1 : -1] if short else codes[0, ids:]

    def _square(self, codes: Ints, header: bool, ids: int) -> RawWeights:
        body = codes[int(header) :, ids:]
        if not body.size:
            raise self._not_square(codes)
        values = self._numbers(body)
        if header and ids and self.blank[np.r_[self._header(codes, ids), codes[1:, ids - 1]]].any():
            raise FileError("in whose header or column of ids an id is missing. Fill it in.")
        rows: pd.Index = pd.RangeIndex(len(body))
        columns = self._labels(self._header(codes, ids)) if header else rows
        if ids:
            named = header and not self.blank[codes[0, -1]] and self.text[codes[0, ids - 1]]
            rows = self._labels(codes[int(header) :, ids - 1]).rename(named or None)
        if ids and not header:
            columns = rows
        elif header and not ids and not is_name(columns[0]):
            rows = columns
        raw = from_square(values, self.blank[body], rows, columns)
        return raw.noting(numbered=raw.metadata.numbered and bool(header or ids))

    def _edge_list(self, codes: Ints, header: bool = False) -> RawWeights:
        if codes.shape[1] > 2 and self.blank[codes[:, -1]].all():  # a separator ends each line
            codes = codes[:, :-1]
        names = self.text[codes[0]].tolist()
        if names[-1] == "" and link_columns(names) and self._is_counter(codes[1:, 0]):
            names = ["", *names[:-1]]  # R's write.table has no cell above the row names
        ends = link_columns(names)
        if header or ends or self._has_edge_header(codes):
            codes = codes[1:]
        else:
            names = list(range(1, codes.shape[1] + 1))
        ends = ends or (0, 1)
        if (missing := self._missing(codes[:, ends]) | self.error[codes[:, ends]]).any():
            cell = self.text[codes[:, ends][missing][0]]
            raise FileError(f"in whose list of links an id is missing ({cell!r}). Fill it in.")
        both = self._labels(codes[:, ends].T.ravel())
        ids = dict(zip(ends, (both[: len(codes)], both[len(codes) :]), strict=True))
        columns = [
            (name, ids[j] if j in ends else self._link_values(codes[:, j]))
            for j, name in enumerate(names)
            if j in ends or not (name == "" and j == 0)  # row numbers have no name
        ]
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
        return from_edge_list(frame.set_axis([name for name, _ in columns], axis=1))

    def _missing(self, ids: Ints) -> Bools:
        """Mark blanks, and among numbers "NA", which among names is Namibia."""
        used = np.unique(ids)
        words = used[np.isnan(self.number[used]) & ~self.error[used]]
        absent = all(text.lower() in _NOT_AVAILABLE for text in self.text[words])
        return self.blank[ids] | (np.isin(ids, words) if absent else False)

    def nominations(self) -> RawWeights:
        """Read the grid as a column of those who name, and columns of those whom they name."""
        filled = ~self.blank[self.codes]
        codes = self.codes[filled.any(axis=1)][:, filled.any(axis=0)]
        if min(codes.shape) < 2:
            raise FileError("which has no column of ids with nominations beside it.")
        # A header is words that stand nowhere else, and anything above it is a title.
        blank = self.blank[codes]
        once = np.bincount(codes[~blank], minlength=len(self.text))[codes] == 1
        words = (blank | (once & np.isnan(self.number[codes]))).all(axis=1)
        headers = np.flatnonzero(np.logical_and.accumulate(words) & ((~blank).sum(axis=1) > 1))
        if headers.size:
            start, ids = headers[-1] + 1, codes[headers[-1] + 1 :, 1]
            numbered = blank[start - 1, 0] and len(set(ids)) == len(ids) and codes.shape[1] > 2
            codes = codes[start:, int(numbered and self._is_counter(codes[start:, 0])) :]
        known, cells = ~self._missing(codes), np.full(codes.shape, None)
        cells[known] = self._labels(codes[known])
        return from_nominations(pd.DataFrame(cells))

    def _has_edge_header(self, codes: Ints) -> bool:
        if codes.shape[1] == 3:
            return bool(np.isnan(self.number[codes[0, 2]]))
        return self._has_names(codes[0]) and not np.isin(codes[0], codes[1:]).any()

    def _link_values(self, codes: Ints) -> np.ndarray:
        if (np.isnan(self.number[codes]) | self.blank[codes]).all():
            return np.where(self.blank[codes], np.array(None), self.text[codes])
        return np.where(self.blank[codes], np.nan, self._numbers(codes))

    def _numbers(self, codes: Ints) -> Floats:
        """Read the cells with the one decimal mark that fits them all. 1.250 has a point."""
        used = np.zeros(len(self.text), dtype=bool)
        used[codes] = True
        if (words := self.text[used & np.isnan(self.number)]).size:
            raise FileError(
                f"which has weights that are not numbers: {listing(map(repr, words), 4)}. Write "
                "plain numbers, with 0 or an empty cell for no link."
            )
        fitting = [x for x in (self.by_point, self.by_comma) if not np.isnan(x[used]).any()]
        commas = [text for text in self.text[used] if "," in text]
        if commas and len(fitting) != 1:
            raise _TwoReadingsError(
                f"in which {commas[0]!r} can be read in two ways: with a decimal comma, or with a "
                "comma between thousands. Save the numbers with a decimal point and no commas."
            )
        return (fitting[0] if fitting else self.number)[codes]

    def _labels(self, codes: Ints) -> pd.Index:
        positions, distinct = pd.factorize(codes)
        labels = from_text(self.text[distinct].tolist())
        if any(re.fullmatch(r"\d+\.0+|\d(\.\d+)?[eE]\+\d\d", str(label)) for label in labels):
            labels = standard_spelling(labels)
        return labels[positions]

    def _could_be_ids(self, codes: Ints) -> bool:
        numbers = self.number[codes]
        whole = np.isnan(numbers) | (np.floor(numbers) == numbers)
        return bool(whole.all() and not self.blank[codes].any() and len(set(codes)) == len(codes))

    def _has_names(self, codes: Ints) -> bool:
        return bool(np.isnan(self.number[codes]).any())

    def _is_numeric(self, codes: Ints) -> bool:
        """Say whether no row or column is all text, which would make it labels, not weights."""
        text = np.isnan(self.number)[codes]
        return not (text.all(axis=0).any() or text.all(axis=1).any())

    def _is_counter(self, codes: Ints) -> bool:
        return is_counter(self._labels(codes))

    def _not_square(self, codes: Ints) -> InputError:
        return FileError(
            f"whose {len(codes):,} rows of {codes.shape[1]:,} cells are neither a square matrix, "
            "with or without a header and a first column of distinct ids, nor an edge list with "
            "columns 'from', 'to' and, optionally, 'weight'. Read any other layout with pandas, "
            "and pass the frame."
        )


class _TwoReadingsError(FileError):
    """The table is ambiguous, so that no other part of the grid should be tried."""
