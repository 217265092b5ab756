"""Display names that hold mathematics, and that mathematics where there is no LaTeX."""

import html
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Self

from simstudy.scenario.specs.mathematics import pieces

_SIGNS = """
    times=× cdot=· pm=± le=≤ leq=≤ ge=≥ geq=≥ ne=≠ neq=≠ approx=≈ sim=~ infty=∞ to=→ rightarrow=→
    in=∈ sum=Σ partial=∂ ell=ℓ dagger=† ast=* star=⋆ prime=′ mid=| vert=| lvert=| rvert=| lt=< gt=>
    perp=⊥ ldots=… dots=… sqrt=√ lambda=λ Lambda=Λ varepsilon=ε varphi=φ vartheta=θ varrho=ρ
    left= right= quad=
"""
_SYMBOLS = dict(pair.split("=") for pair in _SIGNS.split())
_ACCENTS = {
    **dict.fromkeys(("hat", "widehat"), "\u0302"),
    **dict.fromkeys(("tilde", "widetilde"), "\u0303"),
    **dict.fromkeys(("bar", "overline"), "\u0304"),
    "dot": "\u0307",
}
_FONTS = re.compile(r"math[a-z]+|text[a-z]*|boldsymbol|bm|operatorname|mbox")
_SCRIPTS = {"_": ("sub", "₀₁₂₃₄₅₆₇₈₉"), "^": ("sup", "⁰¹²³⁴⁵⁶⁷⁸⁹")}


class Rich(str):
    """As a string it is plain text. A writer that can set mathematics looks at its ``pieces``."""

    pieces: list[tuple[str, bool]]

    def __new__(cls, parts: Iterable[tuple[str, bool]]) -> Self:
        parts = list(parts)
        rich = super().__new__(cls, "".join(spelt(p) if is_math else p for p, is_math in parts))
        rich.pieces = parts
        return rich


def marked(text: str) -> Rich:
    """Text in which the user marks mathematics with dollar signs."""
    return Rich(pieces(text))


def pieces_of(text: str) -> list[tuple[str, bool]]:
    return text.pieces if isinstance(text, Rich) else [(text, False)]


def joined(texts: Iterable[str], between: str = "") -> str:
    texts = list(texts)
    if not any(isinstance(text, Rich) for text in texts):
        return between.join(texts)
    return Rich([piece for text in texts for piece in [(between, False), *pieces_of(text)]][1:])


def raised(digits: str) -> str:
    return digits.translate(str.maketrans("0123456789()", _SCRIPTS["^"][1] + "⁽⁾"))


def spelt(formula: str, *, in_html: bool = False) -> str:
    r"""A formula in Unicode: ``\hat\beta_1`` is β̂₁."""
    return _group(iter(re.findall(r"\\[a-zA-Z]+|\\.|.", formula, re.DOTALL)), in_html).strip()


def _group(tokens: Iterator[str], in_html: bool) -> str:
    return "".join(_item(token, tokens, in_html) for token in iter(lambda: next(tokens, "}"), "}"))


def _item(token: str, tokens: Iterator[str], in_html: bool) -> str:
    def argument() -> str:
        return _item(next((each for each in tokens if each != " "), ""), tokens, in_html)

    name = token[1:] if token.startswith("\\") else ""
    if token == "{":
        return _group(tokens, in_html)
    if token in _SCRIPTS:
        (tag, digits), script = _SCRIPTS[token], argument()
        if in_html:
            return f"<{tag}>{script}</{tag}>"
        is_number = script.isascii() and script.isdigit()
        return "".join(digits[int(digit)] for digit in script) if is_number else token + script
    if name in _ACCENTS:
        return argument() + _ACCENTS[name]
    if name.endswith("frac"):
        return f"{argument()}/{argument()}"
    if _FONTS.fullmatch(name):
        return argument()
    text = _symbol(name) if name else token.replace("-", "−")
    return html.escape(text) if in_html else text


def _symbol(name: str) -> str:
    """A command that is not known here, such as ``\\log``, is shown by its name."""
    if name in _SYMBOLS or name in ",;: !":
        return _SYMBOLS.get(name, " " * (name != "!"))
    try:
        return unicodedata.lookup(f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name}")
    except KeyError:
        return name
