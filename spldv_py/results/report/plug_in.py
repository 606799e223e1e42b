"""Labels for the maketables package, which writes the same label into TeX, HTML and Word.

It escapes nothing for TeX. So signs that TeX would choke on are respelled in a way that reads
well in every format, and escaped only where there is no such spelling.
"""

import re
from collections.abc import Iterable

_RESPELLINGS = {"_": " ", "^2": "²", "^3": "³", "^": "**", "\\": "/"}
# A sign that is already escaped stays as it is.
_SPECIAL = re.compile(r"\^[23](?![\d.])|[_^]|\\(?![&%$#{}])|(?<!\\)[&%$#{}]")
# A colon between the factors of an interaction, and not one inside brackets.
_INTERACTION = re.compile(r":(?![^\[(]*[\])])")


def portable(label: str) -> str:
    r"""Return a label that compiles as TeX.

    >>> print(portable("lag_I(INC^2) in %"))
    lag I(INC²) in \%
    """
    return _SPECIAL.sub(lambda sign: _RESPELLINGS.get(sign[0], "\\" + sign[0]), label)


def with_portable_levels(name: str) -> str:
    """Respell what a coefficient's name has in brackets, where maketables applies no label."""
    return re.sub(r"\[.*?\]", lambda level: portable(level[0]), name)


def portable_labels(names: Iterable[str]) -> dict[str, str]:
    """Label each variable that maketables will find in these names, if it needs a label."""
    variables = set()
    for name in names:
        for factor in (name, *_INTERACTION.split(name)):
            variables |= {factor, factor.partition("[")[0], *re.findall(r"^C\(([^,]+)[,)]", factor)}
    return {name: portable(name) for name in sorted(variables) if portable(name) != name}
