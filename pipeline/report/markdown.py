"""Pieces of Markdown in which a user's text cannot act as markup."""

import re
from collections.abc import Iterable, Mapping, Sequence

from pipeline.report.wording import printable

_MARKUP = re.compile(r"[\\`*\[\]|~#]|(?<!\w)_|_(?!\w)")  # an underscore inside a word is no markup
# A backslash does not escape these in MLflow's dialect.
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&dollar;"})


def escape(value: object) -> str:
    """Return a value as one line of Markdown that shows it literally."""
    # Most markup is escaped by a backslash. MLflow's Markdown needs HTML entities for the other characters.
    return _MARKUP.sub(r"\\\g<0>", printable(str(value))).translate(_ENTITIES)


def links(addresses: Mapping[str, str]) -> str:
    """Return a line of links, from {link text: address}."""
    return " · ".join(f"[{link_text}]({address})" for link_text, address in addresses.items())


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table, with every heading and cell escaped."""
    lines = [[escape(heading) for heading in headings], ["---"] * len(headings)]
    lines += [[escape(cell) for cell in row] for row in rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def code_block(lines: Iterable[str]) -> str:
    """Return an indented code block. Unlike a fenced one, it cannot be closed by anything inside it."""
    return "\n".join(f"    {printable(line)}" for line in lines)
