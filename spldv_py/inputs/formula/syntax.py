"""Parse a formula with R's precedence, accepting Python's spellings too."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from spldv_py.errors import InputError

_TOKEN = re.compile(
    r"""(?P<space>\s+|(?<![\w)`.])\#[^\n]*|(?:base|stats|splines)::)
    |(?P<number>(?:[0-9]{1,300}(?:_[0-9]{3}){0,9}\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?P<string>"[^"\\]*"|'[^'\\]*')
    |(?P<quoted>`[^`]+`)
    |(?P<symbol>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||::|[-+*/^%:~|&!<>=,$()\[\]{}])
    |(?P<name>(?:[^\x00-\x7f\s]|[\w.])+)""",
    re.VERBOSE,
)

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LEVELS = (
    ("~",),
    ("|", "||", "or"),
    ("&", "&&", "and"),
    (),  # prefix ! and not
    (*COMPARISONS, "in"),
    ("+", "-"),
    ("*", "/", "//", "%"),
    ("%in%", "%%", "%/%"),
    (":",),
    (),  # prefix signs
    ("^", "**"),
)
_INFIX = {symbol: level for level, symbols in enumerate(_LEVELS, 1) for symbol in symbols}
_PREFIX = {"!": 4, "not": 4, "-": 10, "+": 10, "~": 10}
_DEEPEST = 40


class Node(NamedTuple):
    """A piece of a formula. ``text`` is its label, spaced as Python would print it."""

    kind: str
    text: str
    value: Any = None
    parts: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all those below it, left to right."""
        pending = [self]
        while pending:
            yield (node := pending.pop())
            pending += reversed(node.parts)


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


@lru_cache(maxsize=256)
def parse(source: str) -> Node:
    """Return the tree of a formula or an expression.

    >>> parse("!a>0&b^2 %in% c(1,4)").parts[1].text
    'b ^ 2 %in% c(1, 4)'
    """
    parser = _FormulaParser(source)
    tree = parser.expression()
    parser.expect("")
    return tree


def _tokens(source: str) -> Iterator[_Token]:
    start = 0
    while start < len(source):
        if (match := _TOKEN.match(source, start)) is None:
            yield _Token("unknown", source[start], start)
            return
        if match.lastgroup != "space":
            yield _Token(str(match.lastgroup), match[0], start)
        start = match.end()
    yield _Token("end", "", start)


class _FormulaParser:
    def __init__(self, source: str) -> None:
        self.source = source
        self.tokens = list(_tokens(source))[::-1]
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[-1]

    def accept(self, text: str) -> bool:
        if found := self.next.text == text:
            self.tokens.pop()
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(f"Expected an operator or {repr(text) if text else 'the end'}.")

    def unexpected(self, advice: str) -> InputError:
        token = self.next
        if token.kind == "end":
            return InputError(f"{self.source!r} ends too soon. {advice}")
        if token.text == "#":
            advice = "For Stata's a#b write a:b, and for a##b, a * b. A comment follows a space."
        if token.text == "::":
            advice = "Leave out the package's name, and define its function in Python."
        return InputError(
            f"{self.source!r} cannot be read at {token.text!r} (character {token.start + 1}). "
            f"{advice} Write columns by their names alone, in backticks if they hold spaces or "
            "symbols."
        )

    def expression(self, above: int = 0) -> Node:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise self.unexpected("It is nested too deeply.")
        left = self.prefixed()
        while (level := _INFIX.get(self.next.text, 0)) > above:
            symbol = self.tokens.pop().text
            right = self.expression(level - 1 if symbol in ("^", "**") else level)
            if symbol in COMPARISONS and self.next.text in COMPARISONS:
                raise self.unexpected("Join two comparisons with &.")
            gap = "" if symbol == ":" else " "
            left = Node("binary", gap.join([left.text, symbol, right.text]), symbol, (left, right))
        self.depth -= 1
        return left

    def prefixed(self) -> Node:
        symbol = self.next.text
        # Python's word is an ordinary name in R, unless an operand follows.
        named = symbol == "not" and self.tokens[-2].text in (*_INFIX, ")", ",", "")
        if symbol not in _PREFIX or named:
            return self.suffixed(self.primary())
        self.tokens.pop()
        operand = self.expression(_PREFIX[symbol])
        return Node(
            "unary", ("not " if symbol == "not" else symbol) + operand.text, symbol, (operand,)
        )

    def primary(self) -> Node:
        kind, text, _ = self.next
        if kind not in ("number", "string", "name", "quoted") and text not in ("(", "[", "{"):
            raise self.unexpected("Expected a variable, a number or a function.")
        self.tokens.pop()
        if kind == "number":
            digits = text.removesuffix("L").replace("_", "")
            whole = digits.isdigit() and len(digits) < 19
            return Node("literal", text, int(digits) if whole else float(digits))
        if kind == "string":
            return Node("literal", repr(text[1:-1]), text[1:-1])
        if kind == "symbol":
            return self.bracketed(text)
        return Node(kind, text, text.strip("`"))

    def bracketed(self, opening: str) -> Node:
        closing = {"(": ")", "[": "]", "{": "}"}[opening]
        items = self.items(closing)
        text = opening + _joined(items) + closing
        if opening != "[" and len(items) == 1:
            return Node("group" if opening == "(" else "braces", text, parts=items)
        return Node("list", text, parts=items)

    def suffixed(self, node: Node) -> Node:
        while True:
            if self.accept("("):
                items = self.items(")")
                node = Node("call", f"{node.text}({_joined(items)})", parts=(node, *items))
            elif self.accept("$"):
                if self.next.kind not in ("name", "quoted"):
                    raise self.unexpected("Expected the name of a column.")
                key = self.primary()
                node = Node("member", f"{node.text}${key.text}", key.value, (node,))
            elif self.next.text == "[" and self.tokens[-2].text == ",":
                del self.tokens[-2:]
                if self.next.kind not in ("number", "string"):
                    raise self.unexpected("Expected one column's number, or its name in quotes.")
                key = self.primary()
                self.expect("]")
                node = Node("member", f"{node.text}[, {key.text}]", key.value, (node,))
            elif self.accept("["):
                key = self.expression(_INFIX[":"])
                self.expect("]")
                node = Node("index", f"{node.text}[{key.text}]", parts=(node, key))
            elif self.next.kind == "name" and self.next.text.startswith("."):
                path = self.tokens.pop().text
                node = Node("attribute", node.text + path, path[1:], (node,))
            else:
                return node

    def items(self, closing: str) -> tuple[Node, ...]:
        found = []
        while not self.accept(closing):
            found.append(self.item())
            if self.next.text != closing and not self.accept(","):
                raise self.unexpected(f"Expected an operator, a comma or {closing!r}.")
        return tuple(found)

    def item(self) -> Node:
        node = self.expression(_INFIX["~"])
        if node.kind != "name" or not self.accept("="):
            return node
        value = self.expression(_INFIX["~"])
        return Node("keyword", f"{node.text}={value.text}", node.text, (value,))


def _joined(items: tuple[Node, ...]) -> str:
    return ", ".join(item.text for item in items)
