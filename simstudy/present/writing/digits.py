"""Numbers to as many digits as their Monte Carlo error supports."""

import math

_FIXED_PLACES = range(-7, 5)
_MOST_SIGNIFICANT = 6


def rounded(value: float, mcse: float = math.nan) -> str:
    """``value`` down to the first digit of ``mcse``; four significant digits if there is none."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else f"{value:g}"
    if not 0 < mcse < math.inf:
        return f"{value:z.4g}"
    last = place(mcse)
    if last in _FIXED_PLACES and abs(value) < 1e15:
        return f"{value:z.{max(-last, 0)}f}"
    significant = place(value) - last + 1 if value else 1
    return f"{value:z.{min(max(significant, 1), _MOST_SIGNIFICANT)}g}"


def bracketed(mcse: float) -> str:
    """`` (0.004)``, to follow a value; nothing if there is no MCSE."""
    return f" ({rounded(mcse, mcse)})" if math.isfinite(mcse) else ""


def with_mcse(value: float, mcse: float) -> str:
    """``0.123 (0.004)``."""
    return rounded(value, mcse) + (bracketed(mcse) if math.isfinite(value) else "")


def fixed(value: float, places: int) -> str:
    """To so many decimals; if that is negative, to tens, hundreds and so on."""
    if not abs(value) < 1e15 or places > 15:
        return rounded(value)
    return f"{round(value, places):z.{max(places, 0)}f}"


def fixed_bracket(mcse: float, places: int) -> str:
    """An MCSE too small for these decimals is not shown as 0."""
    if not math.isfinite(mcse):
        return ""
    is_hidden = mcse > 0 and not round(mcse, places)
    return f" (<{fixed(10.0**-places, places)})" if is_hidden else f" ({fixed(mcse, places)})"


def places_for(value: float, significant: int) -> int:
    if not (value and math.isfinite(value)):
        return significant - 1
    return significant - 1 - int(f"{value:.{significant - 1}e}".partition("e")[2])


def place(number: float) -> int:
    """The power of ten of the first digit, once rounded to it."""
    return int(f"{number:.0e}".partition("e")[2])
