"""Expand a formula's operators into R's list of terms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from spldv_py.errors import InputError, InputWarning, warn
from spldv_py.inputs.formula.syntax import Node, parse

Term = tuple[str, ...]  # the labels of the factors that are multiplied

_MOST_TERMS = 5000


@dataclass(frozen=True)
class Terms:
    """``response ~ terms | lagged``, with main effects first, then pairs, and so on."""

    response: Node
    factors: dict[str, Node]  # by label, in order of first appearance
    terms: tuple[Term, ...]
    lagged: tuple[Term, ...]  # spelt as in `terms`, if they are there too
    intercept: bool
    scale: tuple[Term, ...] = ()  # those of the error's log deviation
    offset: Node | None = None  # the sum of what is inside each offset()


class _Sum(NamedTuple):
    terms: list[Term]
    intercept: bool | None = None  # None if the formula does not say


def split(formula: object) -> tuple[Node, Node, Node | None]:
    """Return the response, the regressors and the lagged part."""
    if not isinstance(formula, str):
        raise InputError(
            f"formula is of type {type(formula).__name__}. Give text such as 'y ~ x1 + x2 | x1', "
            "and then the data and the weights."
        )
    tree = parse(formula)
    if _is(tree, "~") and _is(tree.parts[0], "~"):
        raise InputError(
            "The formula has more than one ~. For fixest's 'y ~ x | h ~ z', give sbinary_iv the "
            "instruments as a third part: 'y ~ x + h | 0 | z', with endog='h'."
        )
    if not _is(tree, "~"):
        raise InputError(f"The formula {formula!r} needs a response and one ~, as in 'y ~ x'.")
    response, right = tree.parts
    if not _is(right, "|"):
        return response, right, None
    if _is(right.parts[0], "|"):
        raise InputError(
            f"The formula {formula!r} has three parts or more. It takes two at most: "
            "'y ~ regressors | regressors to lag'. A logical or belongs inside I()."
        )
    return response, right.parts[0], right.parts[1]


def expand(formula: str, others: Sequence[str], scale: object = None) -> Terms:
    """Return the terms of the formula and of its ``scale``. A dot stands for ``others``."""
    response, right, lagged = split(formula)
    expander = _Expander(others)
    terms, intercept = expander.sum(right)
    offsets = [x for x in terms if len(x) == 1 and _is_offset(expander.factors[x[0]])]
    terms = sorted((term for term in terms if term not in offsets), key=len)
    to_lag = [] if lagged is None else sorted(expander.sum(lagged).terms, key=len)
    in_scale = [] if scale is None else sorted(expander.sum(_right_side(scale)).terms, key=len)
    by_content = {frozenset(term): term for term in terms}
    used = {label for term in terms + to_lag + in_scale for label in term}
    factors = {label: node for label, node in expander.factors.items() if label in used}
    lagged_terms = tuple(by_content.get(frozenset(term), term) for term in to_lag)
    inside = [expander.factors[label].parts[1] for (label,) in offsets]
    offset = reduce(added, inside) if inside else None
    parts = tuple(terms), lagged_terms, intercept is not False, tuple(in_scale)
    return Terms(response, factors, *parts, offset)


def _is_offset(node: Node) -> bool:
    return node.kind == "call" and node.parts[0].value == "offset" and len(node.parts) == 2


def added(left: Node, right: Node) -> Node:
    """Return the sum of two expressions."""
    return Node("binary", f"{left.text} + {right.text}", "+", (left, right))


def _right_side(scale: object) -> Node:
    """Parse ``scale=``, with or without the ~ that R puts before it."""
    text = scale.lstrip() if isinstance(scale, str) else ""
    if not text or _is(tree := parse(text.removeprefix("~")), "~", "|"):
        raise InputError(
            f"scale is {scale!r}. Give the right side of a formula, with no response and no |, "
            "such as 'size + factor(region)'."
        )
    return tree


def removed_names(formula: str) -> list[Node]:
    """Return the plain names that follow a minus sign, where a typing error would go unseen."""
    pending, found = [part for part in split(formula)[1:] if part], []
    while pending:
        node = pending.pop()
        if _is(node, "-") and node.parts[1].kind in ("name", "quoted"):
            found.append(node.parts[1])
        if _is(node, "+", "-") or node.kind == "group":
            pending += node.parts
    return [node for node in found if node.text != "."]


def label_of(node: Node) -> str:
    """Return the name under which a factor or a response is shown."""
    while node.kind in ("braces", "group"):
        node = node.parts[0]
    return node.value if node.kind == "quoted" else node.text


def _is(node: Node, *symbols: str) -> bool:
    return node.kind == "binary" and node.value in symbols


def _unique(terms: Iterable[Term]) -> list[Term]:
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > 20 * _MOST_TERMS:
        raise InputError(f"The formula has over {_MOST_TERMS:,} terms. Use fewer interactions.")
    return _unique(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _merged(terms: list[Term]) -> list[Term]:
    return [tuple(dict.fromkeys(label for term in terms for label in term))]


class _Expander:
    def __init__(self, others: Sequence[str]) -> None:
        self.others = others
        self.factors: dict[str, Node] = {}

    def sum(self, node: Node) -> _Sum:
        # A loop, because a sum of a thousand terms is a tree as deep.
        steps = []
        while _is(node, "+", "-"):
            steps.append((node.value, node.parts[1]))
            node = node.parts[0]
        signed = node.kind == "unary" and node.value in ("+", "-")
        steps.append((node.value, node.parts[0]) if signed else ("+", node))
        terms: dict[frozenset[str], Term] = {}
        intercept = None
        for sign, step in reversed(steps):
            found = self.product(step)
            for term in found.terms:
                if sign == "+":
                    terms.setdefault(frozenset(term), term)
                else:
                    terms.pop(frozenset(term), None)
            if found.intercept is not None:
                intercept = found.intercept == (sign == "+")
        return _Sum(list(terms.values()), intercept)

    def product(self, node: Node) -> _Sum:
        if node.kind == "group":
            return self.sum(node.parts[0])
        if node.kind == "unary" and node.value in ("+", "-"):
            if node.value == "-" and node.parts[0].kind != "literal":
                raise InputError(f"Write - once to remove a term, or I({node.text}) to negate it.")
            return self.sum(node)
        if node.kind == "literal":
            return self.constant(node)
        if _is(node, "^", "**"):
            return _Sum(self.power(node))
        if _is(node, "*", ":", "/") or (_is(node, "%in%") and not _lists_values(node.parts[1])):
            return _Sum(self.crossed(node))
        if _is(node, "|", "~"):
            raise InputError(
                f"The term ({node.text}) has {node.value} inside brackets. Lagged terms go after "
                "one | at the end of the formula, and a logical or goes inside I(). For lme4's "
                "(1 | g), pass groups='g'."
            )
        if node.text == ".":
            return _Sum([self.factor(Node("quoted", f"`{name}`", name)) for name in self.others])
        return _Sum([self.factor(node)])

    def constant(self, node: Node) -> _Sum:
        if node.value not in (0, 1):
            raise InputError(
                f"{node.text} is not a term. Only 0 and 1 stand alone, for the intercept; "
                "arithmetic goes inside I(), and an awkward column name inside backticks."
            )
        return _Sum([], bool(node.value))

    def operand(self, node: Node, whole: Node) -> list[Term]:
        terms, intercept = self.product(node)
        if intercept is not None or not terms:
            raise InputError(
                f"{whole.text} is not a term: between terms, {whole.value} makes interactions. "
                f"For arithmetic write I({whole.text})."
            )
        return terms

    def crossed(self, node: Node) -> list[Term]:
        if any(part.kind == "literal" for part in node.parts):
            raise InputError(f"{node.text} is not a term. For arithmetic write I({node.text}).")
        left, right = (self.operand(part, node) for part in node.parts)
        if node.value == ":":
            return _products(left, right)
        if node.value == "*":
            return _unique([*left, *right, *_products(left, right)])
        if node.value == "/":
            return _unique([*left, *_products(_merged(left), right)])
        return _products(left, _merged(right))

    def power(self, node: Node) -> list[Term]:
        base, order = self.operand(node.parts[0], node), node.parts[1].value
        if node.parts[1].kind != "literal" or not isinstance(order, int) or order < 1:
            raise InputError(f"{node.text} is not a term. For a power write I({node.text}).")
        if len(base) == 1:
            warn(
                f"In a formula, as in R, {node.text} is {node.parts[0].text} itself. For a power "
                f"write I({node.text}).",
                InputWarning,
            )
        terms = base
        for _ in range(min(order, len(base)) - 1):
            terms = _products(base, terms)
        return terms

    def factor(self, node: Node) -> Term:
        self.factors.setdefault(label := label_of(node), node)
        return (label,)


def _lists_values(node: Node) -> bool:
    """Tell the test ``g %in% c(1, 2)`` from the nesting ``a %in% b``."""
    return node.kind == "list" or (node.kind == "call" and node.parts[0].text == "c")
