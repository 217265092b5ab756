"""Users' text stays text, whatever it is written into."""

import html
import re
import unicodedata

from simstudy.present.writing.mathematics import pieces_of, spelt

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_MARKDOWN = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")
_INVISIBLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_IN_A_FORMULA = {"|": r"\vert ", "<": r"\lt ", ">": r"\gt "}

# Only commands that LaTeX has without any package.
_SYMBOLS = r"−- ±\pm ×\times ·\cdot ≤\le ≥\ge ≠\ne ≈\approx ∞\infty √\surd →\to ²^2 ³^3 µ\mu"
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
    **{symbol[0]: f"${symbol[1:]}$" for symbol in _SYMBOLS.split()},
    **{chr(ord("₀") + digit): f"$_{digit}$" for digit in range(10)},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def terminal(text: str) -> str:
    """One line, with no control characters."""
    return _INVISIBLE.sub(" ", text)


def csv_text(text: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula. Numbers are kept."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if runs and not _NUMBER.fullmatch(text) else text


def markdown(text: str) -> str:
    """For a cell of a pipe table, or for running text."""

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
    """For pdflatex with no packages. A character that it lacks is shown by its code point."""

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
    if base.isascii() and base.isalpha() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{base}}}"
    return " " if character.isspace() else f"(U+{ord(character):04X})"
