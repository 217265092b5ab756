"""Mathematics in a display name: LaTeX between dollar signs, marked as Pandoc has it.

The opening sign has no space after it. The closing one has no space before it and no digit after
it, so that "from $5 to $10" stays text.
"""

import re
from collections.abc import Iterator

from simstudy.errors import InputError

LONGEST = 200
_MATHEMATICS = re.compile(r"(?<!\\)\$([^\s$](?:[^$\n]*[^\s$\\])?)\$(?!\d)")
_NOT_MATHEMATICS = re.compile(
    r"\^\^|\\\\|\\$|(?<!\\)[%&#]|\\(?:input|include|open|read|write|immediate|csname|catcode|"
    r"[egx]?def|let|futurelet|begin|end|usepackage|special|directlua|scantokens|verbatim|lst|"
    r"expandafter|makeatletter|(?:re)?newcommand|pdf|Input|If|href|url|UseName|ExplSyntax)[a-zA-Z]*"
)


def pieces(text: str) -> Iterator[tuple[str, bool]]:
    """Each stretch of the text, without dollar signs, and whether it is mathematics."""
    for position, piece in enumerate(_MATHEMATICS.split(text)):
        if piece:
            yield (piece, True) if position % 2 else (piece.replace("\\$", "$"), False)


def check_mathematics(text: str) -> str:
    """Refuse what would break out of the formula, or make LaTeX read, write or define things."""
    for formula in (piece for piece, is_mathematics in pieces(text) if is_mathematics):
        if len(formula) > LONGEST:
            raise InputError(f"mathematics between dollar signs has at most {LONGEST} characters")
        if found := _NOT_MATHEMATICS.search(formula):
            raise InputError(f"mathematics between dollar signs cannot hold {found[0]}")
        depth = 0
        for token in re.findall(r"\\.|[{}]", formula):
            if (depth := depth + (token == "{") - (token == "}")) < 0:
                break
        if depth:
            raise InputError("the braces of the mathematics between dollar signs should pair up")
    return text
