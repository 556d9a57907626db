"""The keys `task.command` and `task.pattern`: their checks, and the syntax of a command's placeholders."""

import itertools
import os
import re
import shlex
from collections.abc import Sequence
from pathlib import PurePath
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

_NAME = r"\+{0,2}[^\W\d][\w./@-]*"
# {NAME} is a placeholder, and {{NAME}} is the text {NAME}. Other braces, such as JSON's or those of ${NAME}, are text.
PLACEHOLDER = re.compile(rf"\{{(?P<escaped>\{{{_NAME}\}})\}}|(?<!\$)\{{(?P<name>{_NAME})\}}")
LIST_PLACEHOLDERS = ("flags", "overrides")  # each becomes an argument for every hyperparameter
RUN_PLACEHOLDERS = ("seed", "dir", "optimizer")


def placeholders_in(words: Sequence[str]) -> list[str]:
    """Return the names of the placeholders in a command's words."""
    return [match["name"] for word in words for match in PLACEHOLDER.finditer(word) if match["name"]]


def is_python(program: str) -> bool:
    """Return whether a program's name or path is that of a Python interpreter."""
    return bool(re.fullmatch(r"(python|pypy)[\d.]*(\.exe)?", PurePath(program).name))


def python_module(words: Sequence[str]) -> str | None:
    """Return the module that a command runs with `-m`, or None."""
    for flag, value in itertools.pairwise(words):
        if flag == "-m" and re.fullmatch(r"\w+(\.\w+)*", value):
            return value
    return None


def script_name(words: Sequence[str]) -> str:
    """Return a short name for a command, such as "train" for `python src/train.py --fast`."""
    if module := python_module(words[:3]):
        return module
    for word in itertools.takewhile(lambda word: word not in ("-c", "-e"), words):  # what follows those is code
        if re.fullmatch(r"[^-=][^=\n{}()]*\.[A-Za-z]+", word) and not is_python(word):
            return PurePath(word).stem
    return PurePath(words[0]).name


def format_command(words: Sequence[str]) -> str:
    """Return a command on one line, as a user would write it."""
    return " ".join(word if re.fullmatch(r"""[^\s'"\\]+""", word) else shlex.quote(word) for word in words)


def _split(command: Any) -> Any:
    """Turn a command, which is one string or a list, into its words. Quotes in a string group words as in a shell."""
    if isinstance(command, str):
        try:
            return shlex.split(command)
        except ValueError as error:
            raise ValueError(f"cannot be split into words: {str(error).lower()}") from None
    if isinstance(command, list | tuple):
        return [_as_word(item) for item in command]
    raise ValueError("should be a program with its arguments, as one string or a list")


def _as_word(item: Any) -> Any:
    """Return an item of a command's list as the text that the user wrote."""
    if isinstance(item, dict) and list(item.values()) == [None]:  # YAML reads an unquoted {seed} as a dict
        return f"{{{next(iter(item))}}}"
    if isinstance(item, bool):
        return str(item).lower()
    return os.fspath(item) if isinstance(item, os.PathLike) else item


def _check_words(words: tuple[str, ...]) -> tuple[str, ...]:
    """Return a command's words, or raise ValueError if they cannot be run."""
    if not words or not words[0]:
        raise ValueError("names no program")
    for word in words:
        for name in set(placeholders_in([word])) & set(LIST_PLACEHOLDERS):
            if word != f"{{{name}}}":
                raise ValueError(f"has {{{name}}} inside a word; it stands for several arguments, so set it apart")
    return words


def _check_pattern(pattern: str) -> str:
    """Return a regular expression, or raise ValueError if it is invalid or has no named group."""
    try:
        names = re.compile(pattern).groupindex
    except re.error as error:
        raise ValueError(f"is not a regular expression: {error}") from None
    if not names:
        raise ValueError(r"needs a named group for each metric, as in 'error is (?P<objective>\S+)'")
    return pattern


CommandWords = Annotated[tuple[str, ...], BeforeValidator(_split), AfterValidator(_check_words)]
OutputPattern = Annotated[str, AfterValidator(_check_pattern)]
