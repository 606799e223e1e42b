"""The rows of a comparison: which estimates share one, which are shown, and under what label."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import suggestion
from spldv_py.results.terms import Term

# A row's section of the table and its rank there. Parameters of no equation have no section.
Place = tuple[str | None, int]
OWN, LAGGED, ADDED, DEPENDENCE, OUTCOME, EFFECT = range(6)


@dataclass(frozen=True, eq=False)
class ModelColumn:
    """What the table shows of one entry."""

    title: str
    estimates: pd.DataFrame  # the columns of tidy(), by name
    places: Mapping[str, Place]
    footer: Mapping[str, str]
    measures: Mapping[str, float]  # nobs, and any measures of fit
    inputs: Inputs | None = None
    warnings: Sequence[str] = ()
    remarks: Sequence[str] = ()
    bayesian: bool = False
    terms: Sequence[Term] = ()


def places_of(names: Sequence[str], equations: Sequence[tuple[str, Inputs]]) -> dict[str, Place]:
    """Put each equation's parameters in a section, and those of no equation after them all.

    The columns of Z come first: the formula's own, their lags, and those that the model adds.
    """
    places: dict[str, Place] = dict.fromkeys(names, (None, OWN))
    for section, inputs in equations:
        prefix, regressors = section and f"{section}~", inputs.regressors
        places |= {x: (section, DEPENDENCE) for x in names if prefix and x.startswith(prefix)}
        for j, name in enumerate(inputs.names):
            rank = OWN if j < regressors.width else LAGGED if j < regressors.columns else ADDED
            places[prefix + name] = section, rank
    return {name: places[name] for name in names}


@dataclass(eq=False)
class SharedRow:
    """One contrast, with its name in each column that has it."""

    place: Place
    names: dict[str, str] = field(default_factory=dict)
    term: Term | None = None
    distinction: str = ""  # from another row of the same name

    @property
    def name(self) -> str:
        """Its name in the first column that has it."""
        return next(iter(self.names.values()))

    def is_called(self, name: str) -> bool:
        """Say whether this names the row, or its whole term."""
        return name in self.names.values() or (self.term is not None and self.term.is_called(name))


def shared_rows(columns: Mapping[str, ModelColumn]) -> list[SharedRow]:
    """List every contrast once: by section, as the sections first appear, and by rank in each."""
    found: dict[str, dict[tuple[str, str], SharedRow]] = defaultdict(dict)
    # A column that does not know its terms, as statsmodels' do not, joins the others' rows.
    for heading, column in sorted(columns.items(), key=lambda item: not item[1].terms):
        known = {x: (key, t) for t in column.terms for x, key in zip(t.names, t.keys, strict=True)}
        for name, place in column.places.items():
            key, term = known.get(name, (name, None))
            if term is None:
                key = next((x for x, rows in found.items() if _has(rows.values(), name)), key)
            meaning = (term.against, term.basis) if term else next(iter(found[key]), ("", ""))
            found[key].setdefault(meaning, SharedRow(place, term=term)).names[heading] = name
    for alike in (list(x.values()) for x in found.values() if len(x) > 1):
        by_level = len({row.term and row.term.against for row in alike}) == len(alike)
        for row in alike:
            words = row.term.against if by_level and row.term else ""
            row.distinction = f" ({words or 'as in ' + next(iter(row.names))})"
    first = list(dict.fromkeys(name for x in columns.values() for name in x.places))
    places = [x for column in columns.values() for x in column.places.values() if x[0] is not None]
    sections = [section for section, rank in places if rank != EFFECT]
    sections += [None, *(section for section, _ in places)]
    order = {name: at for at, name in enumerate(first)}
    return sorted(
        (row for rows in found.values() for row in rows.values()),
        key=lambda row: (
            sections.index(row.place[0]),
            row.place[1],
            min(map(order.__getitem__, row.names.values())),
        ),
    )


def _has(rows: Iterable[SharedRow], name: str) -> bool:
    return any(name in row.names.values() for row in rows)


def chosen(rows: list[SharedRow], keep: object, drop: object) -> list[SharedRow]:
    """Return the rows that ``keep`` names, in its order, less those that ``drop`` names."""
    kept = rows if keep is None else _named_rows(rows, "keep", keep)
    dropped = [] if drop is None else _named_rows(rows, "drop", drop)
    if not (shown := [row for row in kept if row not in dropped]):
        raise InputError(
            "keep and drop leave no row of the table. Name fewer in drop, or more in keep."
        )
    return shown


def _named_rows(rows: list[SharedRow], option: str, given: object) -> list[SharedRow]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Iterable):
        raise InputError(f"{option} is {given!r}. Give the names of rows, or of whole terms.")
    found: list[SharedRow] = []
    for name in map(str, names):
        exact = [row for row in rows if name in row.names.values()]
        if name.endswith("~") and option != "rename":
            exact += [row for row in rows if row.name.startswith(name)]
        if not (these := exact or [row for row in rows if row.is_called(name)]):
            known = list(dict.fromkeys(row.name for row in rows))
            raise InputError(
                f"{option} names {name!r}, which is no row or term of the table."
                f"{suggestion(name, known)} The rows are {listing(known, 30)}."
            )
        found += these
    return list(dict.fromkeys(found))


def hidden_factors(rows: list[SharedRow], shown: list[SharedRow]) -> list[tuple[Term, set[str]]]:
    """Return each factor none of whose dummies is shown, with the columns that have it."""
    visible = {row.term.label for row in shown if row.term}
    hidden: dict[str, tuple[Term, set[str]]] = {}
    for row in rows:
        if row.term and row.term.has_levels and row.term.label not in visible:
            hidden.setdefault(row.term.label, (row.term, set()))[1].update(row.names)
    return list(hidden.values())


class Labels:
    """The caller's labels for rows and for whole terms."""

    def __init__(self, rename: object, rows: list[SharedRow]) -> None:
        if not isinstance(rename, Mapping | None):
            raise InputError('rename must map names to labels, as in {"INC": "Income"}.')
        self._labels = {str(name): str(label) for name, label in (rename or {}).items()}
        _named_rows(rows, "rename", self._labels)

    def of_term(self, term: Term) -> str | None:
        """Return the label that a term was given, if any, after the name of its equation."""
        equation, has_equation, _ = term.label.partition("~")
        for name, label in self._labels.items():
            if term.is_called(name):
                return f"{equation}: {label}" if has_equation and "~" not in name else label
        return None

    def of_row(self, row: SharedRow) -> str:
        """Return a row's label. That of its term keeps what tells the term's rows apart."""
        if own := [self._labels[x] for x in row.names.values() if x in self._labels]:
            return own[0] + row.distinction
        if row.term is None or (label := self.of_term(row.term)) is None:
            return row.name + row.distinction
        if row.place[1] != EFFECT:
            return _with_levels(label, row.name) + row.distinction
        # Around its variable, an effect's name has its kind and any category, horizon or group.
        variable = rf"(?<=[:,] ){re.escape(row.term.label)}(\[.*?\])?(?=, |$)"
        renamed = re.sub(variable, lambda x: _with_levels(label, x[0]), row.name, count=1)
        return renamed + row.distinction


def _with_levels(label: str, name: str) -> str:
    levels = ", ".join(re.findall(r"\[(?:T\.)?(.*?)\]", name))
    return f"{label}: {levels}" if levels else label
