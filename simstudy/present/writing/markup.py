"""Users' text and mathematics, escaped or set for each format."""

import html
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Self

from simstudy.scenario.mathematics import pieces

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
    """A string that also holds its ``pieces`` of text and mathematics, for writers to set."""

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


_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_MARKDOWN = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")
_INVISIBLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_IN_A_FORMULA = {"|": r"\vert ", "<": r"\lt ", ">": r"\gt "}

# Only commands that LaTeX has without any package.
_LATEX_SYMBOLS = r"−- ±\pm ×\times ·\cdot ≤\le ≥\ge ≠\ne ≈\approx ∞\infty √\surd →\to ²^2 ³^3 µ\mu"
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    **{character: character for character in "ßæÆøØœŒłŁ–—‘’“”…†‡§°"},
    **{symbol[0]: f"${symbol[1:]}$" for symbol in _LATEX_SYMBOLS.split()},
    **{chr(ord("₀") + digit): f"$_{digit}$" for digit in range(10)},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
}
_LATEX_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def terminal(text: str) -> str:
    """Text made safe for a terminal: one line, with no control characters."""
    return _INVISIBLE.sub(" ", text)


def csv_text(text: str) -> str:
    """Text made safe for CSV, with an apostrophe before a spreadsheet formula but not a number."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if runs and not _NUMBER.fullmatch(text) else text


def markdown(text: str) -> str:
    """Text escaped for Markdown, in a cell of a pipe table or in running text."""

    def plain(text: str) -> str:
        text = terminal(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        return _MARKDOWN.sub(r"\\\g<0>", text)

    def formula(text: str) -> str:
        return f"${re.sub(r'[|<>]', lambda sign: _IN_A_FORMULA[sign[0]], terminal(text))}$"

    return "".join(
        formula(piece) if is_math else plain(piece) for piece, is_math in pieces_of(text)
    )


def html_text(text: str) -> str:
    return "".join(
        spelt(piece, in_html=True) if is_math else html.escape(piece)
        for piece, is_math in pieces_of(text)
    )


def latex(text: str) -> str:
    """Text escaped for pdflatex with no packages. Unknown characters show their code points."""

    def plain(text: str) -> str:
        escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", terminal(text))))
        return re.sub(r"-(?=-)", "-{}", re.sub(r"(?<![\w-])-(?=\d|inf\b)", "$-$", escaped))

    def formula(text: str) -> str:
        def command(match: re.Match[str]) -> str:
            written = _latex_character(match[0])
            return f"{written[1:-1]} " if written.startswith("$") else rf"\mbox{{{written}}}"

        return f"${_NOT_ASCII.sub(command, terminal(text))}$"

    return "".join(
        formula(piece) if is_math else plain(piece) for piece, is_math in pieces_of(text)
    )


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if character.isascii():
        return character
    if "Α" <= character <= "Ω" or "α" <= character <= "ω":
        letter = unicodedata.name(character, "").rpartition(" ")[2].replace("LAMDA", "LAMBDA")
        if letter:
            return f"$\\{letter.lower() if character.islower() else letter.title()}$"
    parts = unicodedata.normalize("NFD", character)
    base, accent = parts[0], parts[1:]
    if base.isascii() and base.isalpha() and accent in _LATEX_ACCENTS:
        return f"\\{_LATEX_ACCENTS[accent]}{{{base}}}"
    return " " if character.isspace() else f"(U+{ord(character):04X})"
