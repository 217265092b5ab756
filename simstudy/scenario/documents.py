"""Reading YAML text as plain data, with the line of every value.

The data are built from the parser's events, so that limits apply before anything large exists,
tags construct nothing, and keys such as ``n``, ``no`` and ``on`` stay text.
"""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from simstudy.errors import InputError
from simstudy.files.text import decode
from simstudy.scenario.problems import KeyPath, Places, Problems

MOST_BYTES = 250_000
MOST_DEPTH = 20
MOST_VALUES = 50_000

_INTEGER = re.compile(r"[-+]?[0-9]+(_[0-9]{3})*")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WORDS_FOR_NUMBERS = {".inf": float("inf"), "-.inf": float("-inf")}
_INVISIBLE = dict.fromkeys(map(ord, "\u00a0\u2007\u202f\u3000"), " ") | {0x200B: None}
_MICRO_SIGN_AS_MU = {0xB5: "\u03bc"}
_LONGEST_INTEGER = 30
_WIDEST_CHARACTER_BYTES = 4


def read_text(path: Path, file: str) -> str:
    """The text of a scenario's file. ``file`` is what messages call it."""
    try:
        if path.stat().st_size > MOST_BYTES * _WIDEST_CHARACTER_BYTES:
            raise InputError(f"{file}: a scenario may have {MOST_BYTES:,} characters at most")
        return decode(path.read_bytes(), file)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def read_document(text: str, file: str) -> tuple[Any, Problems]:
    """The data, and a collector that knows their lines and holds any repeated keys."""
    if len(text) > MOST_BYTES:
        raise InputError(f"{file}: a scenario may have {MOST_BYTES:,} characters at most")
    text = _without_tabs(
        unicodedata.normalize("NFC", text).translate(_INVISIBLE | _MICRO_SIGN_AS_MU), file
    )
    lines: dict[KeyPath, int] = {}
    problems = Problems(Places(file, lines))
    try:
        stream = YAML(typ="safe", pure=True).parse(text)
        return _Builder(stream, lines, problems).document(), problems
    except YAMLError as error:
        raise InputError(_explain(error, text, file)) from None


def _without_tabs(text: str, file: str) -> str:
    """The text with spaces for its tabs, which YAML forbids, unless indentation mixes both."""
    indents = [
        (number, match[1])
        for number, line in enumerate(text.split("\n"), start=1)
        if (match := re.match(r"([ \t]+)[^ \t#]", line))
    ]
    tabbed = [number for number, indent in indents if "\t" in indent]
    spaced = [number for number, indent in indents if indent[0] == " " and "\t" not in indent]
    if tabbed and spaced:
        raise InputError(
            f"{file}:{tabbed[0]}: this line is indented with a tab and line {spaced[0]} with "
            "spaces, so its depth is ambiguous; indent with spaces throughout"
        )
    return text.replace("\t", "  ")


def _explain(error: YAMLError, text: str, file: str) -> str:
    if assignment := re.search(r"^ +(\w+) *(?:~|<-|=) *([^:\n]+)$", text, re.MULTILINE):
        line = text.count("\n", 0, assignment.start()) + 1
        return f"{file}:{line}: write this with a colon, as in {assignment[1]}: {assignment[2]:.80}"
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        return f"{file}:{line}: this is not YAML: {str(error).splitlines()[0]}"
    context, start = getattr(error, "context", None) or "", getattr(error, "context_mark", None)
    if start is not None and ("flow" in context or "scanning" in context):
        mark = start  # An unclosed bracket or quote is noticed only some lines later.
    shown = [*text.split("\n"), ""][mark.line].strip()[:100]
    if shown.startswith("```"):
        return f"{file}:{mark.line + 1}: remove the Markdown fence, {shown}, and its partner"
    hint = "put a value in quotes if it starts with a bracket, or holds ': ' or stands in {} or []"
    cause = " ".join(filter(None, [context, getattr(error, "problem", "")]))
    place = f"{file}:{mark.line + 1}"
    return f"{place}: this is not YAML ({cause}): {shown}\nCheck the indentation; {hint}."


class _Builder:
    def __init__(
        self, stream: Iterator[Any], lines: dict[KeyPath, int], problems: Problems
    ) -> None:
        self._stream, self._lines, self._problems = stream, lines, problems
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._values = 0
        self._deepest = 0

    def document(self) -> Any:
        found = None
        for event in self._stream:
            if isinstance(event, events.DocumentStartEvent):
                value = self._value(next(self._stream), ())
                if found is not None and value is not None:
                    raise self._error(event, "a second document starts here; a file is one study")
                found = value if found is None else found
        return found

    def _value(self, event: Any, path: KeyPath) -> Any:
        self._lines.setdefault(path, event.start_mark.line + 1)
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} is not defined above")
            value, size, height = self._anchors[event.anchor]
            self._count(event, size, len(path) + height)
            return value
        if event.tag not in (None, "!", "tag:yaml.org,2002:str"):
            raise self._error(event, f"YAML tags such as {event.tag} are not allowed")
        values_before, deepest_before, self._deepest = self._values, self._deepest, 0
        self._count(event, 1, len(path))
        if isinstance(event, events.ScalarEvent):
            value = event.value if event.style or event.tag else _scalar(event.value)
        elif isinstance(event, events.SequenceStartEvent):
            value = [self._value(item, (*path, at)) for at, item in enumerate(self._children())]
        else:
            value = self._mapping(path)
        if event.anchor:
            size, height = self._values - values_before, self._deepest - len(path)
            self._anchors[event.anchor] = value, size, height
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._stream), events.CollectionEndEvent):
            yield event

    def _mapping(self, path: KeyPath) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for event in self._children():
            if not isinstance(event, events.ScalarEvent):
                raise self._error(event, "a key must be plain text; is a pair of quotes missing?")
            key, line = event.value.strip(), event.start_mark.line + 1
            first_line = self._lines.setdefault((*path, key), line)
            value = self._value(next(self._stream), (*path, key))
            if key == "<<":
                for source in value if isinstance(value, list) else [value]:
                    if not isinstance(source, dict):
                        raise self._error(event, "<< merges mappings only")
                    merged = source | merged
            elif key in own:
                message = f"this key is repeated; it is first given on line {first_line}"
                self._problems.add((*path, key), message, line=line)
            else:
                own[key] = value
        return merged | own

    def _count(self, event: Any, values: int, depth: int) -> None:
        self._values += values
        self._deepest = max(self._deepest, depth)
        if self._values > MOST_VALUES:
            raise self._error(event, f"more than {MOST_VALUES:,} values, with aliases expanded")
        if depth > MOST_DEPTH:
            raise self._error(event, f"nested more than {MOST_DEPTH} levels deep")

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._problems.places.file}:{event.start_mark.line + 1}: {message}")


def _scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text) and len(text) <= _LONGEST_INTEGER:
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    return {**_WORDS, **_WORDS_FOR_NUMBERS}.get(text.lower(), text)
