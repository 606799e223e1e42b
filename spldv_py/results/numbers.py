"""Numbers as a reader wants to see them."""

import math
from numbers import Integral

STAR_LEVELS = (0.001, 0.01, 0.05)
STAR_LEGEND = "Significance: *** p < 0.001, ** p < 0.01, * p < 0.05."


def format_number(value: float, digits: int = 4) -> str:
    """Write ``digits`` decimals, unless the value's scale would make that useless.

    Small values keep ``digits - 1`` significant figures, so none is ever shown as zero.

    >>> [format_number(x) for x in (4.49252, -0.0012345, 2.5e-9, 12345.678, 3.2e9, 1127)]
    ['4.4925', '-0.00123', '2.500e-09', '12345.7', '3.200e+09', '1,127']
    """
    if isinstance(value, Integral):
        return f"{value:,}"
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if value == 0:
        return f"{0:.{digits}f}"
    exponent, figures = math.floor(math.log10(abs(value))), max(digits - 1, 1)
    if not -4 <= exponent < 7:
        return f"{value:.{figures}e}"
    if exponent < 0:
        return f"{value:.{max(figures - 1 - exponent, digits)}f}"
    return f"{value:.{max(digits + 1 - max(exponent, 1), 0)}f}"


def format_p_value(p: float, digits: int = 4) -> str:
    """Write a probability, or the bound below which it lies.

    >>> format_p_value(0.03172), format_p_value(1e-9)
    ('0.0317', '<0.0001')
    """
    if math.isnan(p):
        return ""
    digits = max(digits, 3)
    least = 10.0**-digits
    return f"<{least:.{digits}f}" if p < least else f"{p:.{digits}f}"


def stars(p: float) -> str:
    """Mark a p-value as R does.

    >>> stars(0.004)
    '**'
    """
    return "*" * sum(p < level for level in STAR_LEVELS)
