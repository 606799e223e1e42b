"""Labels for the maketables package, which writes the same label into TeX, HTML and Word.

It escapes nothing for TeX. So signs that TeX would choke on are respelled in a way that reads
well in every format, and escaped only where there is no such spelling.
"""

import re
import sys
from collections.abc import Iterable
from types import SimpleNamespace

import pandas as pd

_RESPELLINGS = {"_": " ", "^2": "²", "^3": "³", "^": "**", "\\": "/"}
_SPECIAL = re.compile(r" ?\^ ?[23](?![\d.])|[_^\\&%$#{}]")
# A colon between the factors of an interaction, and not one inside brackets.
_INTERACTION = re.compile(r":(?![^\[(]*[\])])")


def portable(label: str) -> str:
    r"""Return a label that compiles as TeX.

    >>> print(portable("lag_I(INC ^ 2) in %"))
    lag I(INC²) in \%
    """
    return _SPECIAL.sub(
        lambda sign: _RESPELLINGS.get(sign[0].replace(" ", ""), "\\" + sign[0]), label
    )


def portable_labels(names: Iterable[str]) -> dict[str, str]:
    """Label each variable that maketables will find in these names, unless the user has."""
    variables = set()
    for name in names:
        for factor in (name, *_INTERACTION.split(name)):
            variables |= {factor, factor.partition("[")[0], *re.findall(r"^C\(([^,]+)[,)]", factor)}
    if "maketables" in sys.modules:
        variables -= set(sys.modules["maketables"].MTable.DEFAULT_LABELS)
    return {name: portable(name) for name in sorted(variables) if portable(name) != name}


def labelled_data(names: Iterable[str]) -> SimpleNamespace:
    """Put the labels where maketables looks when it takes a fit for one of statsmodels'."""
    frame = pd.DataFrame()
    frame.attrs["variable_labels"] = portable_labels(names)
    return SimpleNamespace(frame=frame)


def offer_default_statistics() -> None:
    """Let maketables find a fit's own choice of statistics, and not print an empty R².

    It takes anything with ``params`` for statsmodels' results, and so never looks for that hook.
    """
    reader = getattr(sys.modules.get("maketables.extractors"), "StatsmodelsExtractor", None)
    usual = getattr(reader, "default_stat_keys", None)
    if reader is None or usual is None or usual.__module__ == __name__:
        return

    def default_stat_keys(self: object, model: object) -> object:
        return getattr(model, "__maketables_default_stat_keys__", None) or usual(self, model)

    reader.default_stat_keys = default_stat_keys
