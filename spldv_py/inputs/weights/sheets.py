"""Weights in the cells of a text file or a spreadsheet: find the table, its header and its ids."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.weights.decoding import FileError
from spldv_py.inputs.weights.frames import is_counter, labelled
from spldv_py.inputs.weights.ids import from_text, is_name, standard_spelling
from spldv_py.inputs.weights.links import RawWeights, from_edge_list, link_columns
from spldv_py.inputs.weights.matrices import from_matrix
from spldv_py.runtime.memory import require_memory

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}", re.ASCII)
_TRUTH = {"true": 1.0, "false": 0.0}
_MOST_NOTES = 6


def cells_of(text: str) -> pd.DataFrame:
    """Split text at its separator, leaving every cell as text."""
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip() and not line.startswith("# ")
    }
    if not lines:
        raise FileError("which is empty.")
    separator = _separator(list(lines.values())[-40:])
    if separator == " ":
        lines = {number: line.strip().replace("\t", " ") for number, line in lines.items()}
    try:
        widths = _table_lines(lines, separator)
        width = max(widths.values())
        require_memory(40.0 * width * len(widths), "Reading this table", "Save a list of links.")
        return pd.read_csv(
            io.StringIO("\n".join(lines[number] for number in widths)),
            sep=separator,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
        )
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise FileError(
            f"which cannot be split into cells at {separator!r}. Check that its quotation marks "
            "come in pairs, and that no cell has a line break."
        ) from error


def _table_lines(lines: dict[int, str], separator: str) -> dict[int, int]:
    """Count the cells of the table's lines. A short line could be cut off, or have lost a cell."""
    rows = csv.reader(lines.values(), delimiter=separator, skipinitialspace=True)
    widths = dict(zip(lines, map(len, rows), strict=True))
    numbers = list(widths)
    # Spreadsheets may leave out the blank cells that end a line.
    if separator != " " and any(separator * 2 in line for line in lines.values()):
        return widths
    usual = Counter(reversed(widths.values())).most_common(1)[0][0]
    regular = [number for number in numbers if widths[number] == usual]
    for number, following in zip(numbers, [*numbers[1:], None], strict=True):
        is_header = following == regular[0] and widths[number] == usual - 1  # as R writes it
        if widths[number] == usual or is_header:
            continue
        is_outside = not regular[0] < number < regular[-1]
        if not (is_outside and _is_prose(lines[number], separator, widths[number], usual)):
            raise FileError(
                f"where line {number} has {widths[number]:,} cells, and most have {usual:,}. Give "
                "every line the same number of cells."
            )
        del widths[number]
    return widths


def _is_prose(line: str, separator: str, width: int, usual: int) -> bool:
    """Say whether a line above or below the table is a title or a footnote."""
    cells = line.split(separator)
    words = sum(not _NUMBER.fullmatch(cell.strip()) for cell in cells if cell.strip())
    return 2 * words > len(cells) - 1 and not (usual <= 4 and 1 < width < usual and "=" not in line)


def _separator(lines: list[str]) -> str:
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    for mark in "\t;|,":
        if 2 * sum(mark in line for line in unquoted) > len(unquoted):
            return " " if mark == "," and all(map(_has_decimal_commas, unquoted[-3:])) else mark
    return " "


def _has_decimal_commas(line: str) -> bool:
    words = line.split()
    return len(words) > 2 and all(_NUMBER.fullmatch(word) for word in words if "," in word)


class Sheet:
    """A grid of cells. Each distinct cell is read once, as text and, if it can be, as a number."""

    def __init__(self, cells: pd.DataFrame) -> None:
        codes, distinct = pd.factorize(cells.to_numpy(object).ravel())
        texts = [str(cell).replace("\xa0", " ").strip() for cell in distinct]
        self.codes: Ints = codes.reshape(cells.shape)
        self.text = np.array([*texts, ""], dtype=object)  # a missing cell has the code -1
        self.number: Floats = np.array([_number(text) for text in self.text])
        self.blank: Bools = self.text == ""

    def read(self) -> RawWeights:
        """Return the weights, from the least trimmed part of the grid that holds any."""
        faults = []
        for codes in self._parts():
            try:
                return self._table(codes)
            except _TwoReadingsError:
                raise
            except InputError as error:
                faults.append(error)
        raise faults[-1] if faults else FileError("which is empty.")

    def _parts(self) -> Iterator[Ints]:
        """Yield the grid, then what is left without empty lines, titles and footnotes.

        The whole comes first because a line of blank cells, or an id alone, may be an island.
        """
        filled = ~self.blank[self.codes]
        rows, columns = filled.any(axis=1), filled.any(axis=0)
        if not rows.any():
            return
        if not (rows.all() and columns.all()):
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

    def _table(self, codes: Ints) -> RawWeights:
        height, width = codes.shape
        heads_rows = width == height and np.isin(codes[0, 1:], codes[1:, 0]).all()
        if width <= 12 and not heads_rows and link_columns(self.text[codes[0]].tolist()):
            return self._edge_list(codes)
        if width == 4 and height > 5 and self.blank[codes[0, 0]] and self._is_counter(codes[1:, 0]):
            return self._edge_list(codes[:, 1:], header=True)
        if width in (2, 3) and height > width + 1:
            return self._edge_list(codes)
        readings, faults = {}, []
        for name, (header, ids) in self._layouts(codes).items():
            try:
                readings[f"a matrix {name}"] = self._square(codes, header, ids)
            except InputError as error:
                faults.append(error)
        if width in (2, 3):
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
        if no_weight and len(set(first)) == len(first) > 2 and set(header) == set(first):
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
        matrix = from_matrix(self._numbers(body))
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
        raw = labelled(matrix, rows, columns)
        numbered, blanks = (
            raw.metadata.numbered and bool(header or ids),
            int(self.blank[body].sum()),
        )
        return raw.noting(numbered=numbered, blank_cells=blanks)

    def _edge_list(self, codes: Ints, header: bool = False) -> RawWeights:
        names = self.text[codes[0]].tolist()
        if names[-1] == "" and link_columns(names) and self._is_counter(codes[1:, 0]):
            names = ["", *names[:-1]]  # R's write.table has no cell above the row names
        ends = link_columns(names)
        if header or ends or self._has_edge_header(codes):
            codes = codes[1:]
        else:
            names = list(range(1, codes.shape[1] + 1))
        ends = ends or (0, 1)
        if self.blank[codes[:, ends]].any():
            raise FileError("in whose list of links an id is missing. Fill it in.")
        both = self._labels(codes[:, ends].T.ravel())
        ids = dict(zip(ends, (both[: len(codes)], both[len(codes) :]), strict=True))
        columns = [
            (name, ids[j] if j in ends else self._link_values(codes[:, j]))
            for j, name in enumerate(names)
            if j in ends or not (name == "" and j == 0)  # row numbers have no name
        ]
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
        return from_edge_list(frame.set_axis([name for name, _ in columns], axis=1))

    def _has_edge_header(self, codes: Ints) -> bool:
        if codes.shape[1] == 3:
            return bool(np.isnan(self.number[codes[0, 2]]))
        return self._has_names(codes[0]) and not np.isin(codes[0], codes[1:]).any()

    def _link_values(self, codes: Ints) -> np.ndarray:
        if np.isnan(self.number[codes]).all():
            return self.text[codes]
        return np.where(self.blank[codes], np.nan, self._numbers(codes))

    def _numbers(self, codes: Ints) -> Floats:
        used = np.zeros(len(self.text), dtype=bool)
        used[codes] = True
        if (words := self.text[used & np.isnan(self.number)]).size:
            raise FileError(
                f"which has weights that are not numbers: {listing(map(repr, words), 4)}. Write "
                "plain numbers, with 0 or an empty cell for no link."
            )
        commas = [text for text in self.text[used] if "," in text]
        points = any("." in text for text in self.text[used])
        if commas and (points or all(map(_THOUSANDS.fullmatch, commas))):
            raise _TwoReadingsError(
                f"in which {commas[0]!r} can be read in two ways: with a decimal comma, or with a "
                "comma between thousands. Save the numbers with a decimal point and no commas."
            )
        return self.number[codes]

    def _labels(self, codes: Ints) -> pd.Index:
        positions, distinct = pd.factorize(codes)
        labels = from_text(self.text[distinct].tolist())
        if any(re.fullmatch(r"\d+\.0+|\d(\.\d+)?e\+\d\d", str(label)) for label in labels):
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
            "columns 'from', 'to' and, optionally, 'weight'. Remove any totals and other columns."
        )


class _TwoReadingsError(FileError):
    """The table is ambiguous, so that no other part of the grid should be tried."""


def _number(text: str) -> float:
    if _NUMBER.fullmatch(signed := text.replace("−", "-")):
        return float(signed.replace(",", "."))
    return _TRUTH.get(text.lower(), np.nan) if text else 0.0
