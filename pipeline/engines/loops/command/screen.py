"""A program's output as the lines that a terminal would show: without colours, and with progress bars set apart."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

_MAX_LINE_LENGTH = 1_000_000  # of a longer line, only the end is kept
_LINE_START = re.compile(r"\r|\x08+|\x1b\[\d*G")  # each takes the cursor back, so that the line is drawn again
_ESCAPE_SEQUENCE = re.compile(r"\x1b(\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*(\x07|\x1b\\)|\(?[0-Z])")
# The end of a bar of tqdm, such as "[00:03<00:07, 9.5it/s, loss=0.31]".
_END_OF_BAR = re.compile(r"\[[\d:]+(<[\d:?]+)?, +[\d.?]+ ?(\w*/s|s/\w+)[^\]]*\]")


class Line(NamedTuple):
    """A line of output."""

    text: str
    is_progress: bool = False  # whether it is a progress bar, or other text that was drawn over


class Screen:
    """The splitter of a program's output into lines. Bytes that are not UTF-8 are replaced."""

    def __init__(self) -> None:
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._unfinished = ""

    def feed(self, chunk: bytes) -> Iterator[Line]:
        """Yield the lines that this piece of output completes."""
        *finished, unfinished = (self._unfinished + self._decoder.decode(chunk)).split("\n")
        for text in finished:
            yield from _lines_in(text)
        # A bar may be redrawn for hours without a line break, so its earlier states are let go.
        drawn_over, _, current = unfinished.rstrip("\r\x08").rpartition("\r")
        if drawn_over and _ESCAPE_SEQUENCE.sub("", current).strip():
            yield from (Line(line.text, is_progress=True) for line in _lines_in(drawn_over))
            unfinished = unfinished[len(drawn_over) :]
        self._unfinished = unfinished[-_MAX_LINE_LENGTH:]

    def close(self) -> Iterator[Line]:
        """Yield the last line, if the output did not end with a line break."""
        yield from self.feed(b"\n")


def _lines_in(text: str) -> Iterator[Line]:
    """Yield each state in which one line of the terminal was drawn. Only the last can be a line that stays."""
    states = [_ESCAPE_SEQUENCE.sub("", state).strip() for state in _LINE_START.split(text)]
    states = [state for state in states if state]
    for index, state in enumerate(states, 1):
        # A bar has no line break, so what is printed while it is shown follows on the same line.
        if bar := _END_OF_BAR.search(state):
            yield Line(state[: bar.end()], is_progress=True)
            state = state[bar.end() :].strip()
        if state:
            yield Line(state, is_progress=index < len(states))
