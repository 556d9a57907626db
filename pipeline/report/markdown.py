"""Markdown in which users' text stays text."""

import re
from collections.abc import Iterable, Mapping, Sequence

from pipeline.report.wording import printable

_MARKUP = re.compile(r"[\\`*\[\]|~#]|(?<!\w)_|_(?!\w)")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&dollar;"})  # MLflow's dialect escapes none


def text(value: object) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(str(value))).translate(_ENTITIES)


def links(addresses: Mapping[str, str]) -> str:
    return " · ".join(f"[{words}]({address})" for words, address in addresses.items())


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [map(text, headings), ["---"] * len(headings), *(map(text, row) for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def code(lines: Iterable[str]) -> str:
    """An indented block, which nothing inside it can close."""
    return "\n".join(f"    {printable(line)}" for line in lines)
