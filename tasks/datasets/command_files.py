"""The files that `task.command` names. Their content is part of a study's key."""

import hashlib
import itertools
import json
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from tasks.errors import InputError
from tasks.messages import listed
from tasks.options.command import is_python, placeholders_in, python_module
from tasks.readers.streams import sha256
from tasks.user_code.hashing import imported_files

# An option with such a word in its name, as in --output or log_file=, says where the program writes.
_OUTPUT_OPTION = re.compile(r"^-o$|(^|[-_.+])(out(puts?)?|save|logs?|results?)(file|dir|path)?($|[-_.])")
_INPUT_SUFFIXES = (".py", ".sh", ".yaml", ".yml", ".toml")  # inputs even after such an option, as in --log-config
_SYSTEM_FOLDERS = ("/usr/", "/bin/")


def check_program_exists(words: Sequence[str]) -> None:
    """Raise InputError if a command's first word is not a program that can be started."""
    program = os.path.expanduser(words[0])  # noqa: PTH111 (Path raises for an unknown user)
    if placeholders_in([program]) or shutil.which(program):
        return
    if os.path.isfile(program):  # noqa: PTH113 (Path raises for a name that is too long)
        advice = f"name its interpreter, as in `python {program}`, or make it executable and give its path"
    elif re.match(r"\w+=", program):
        advice = "no shell reads the command, so put `env` before it to set a variable"
    else:
        advice = f"there is no such program on the PATH, or from {Path.cwd()}"
    raise InputError(f"task.command cannot start {program}: {advice}")


def named_files(words: Sequence[str]) -> list[Path]:
    """Return the existing files that a command names, apart from its interpreter and from its options for output."""
    texts = list(_path_candidates(words))
    program = os.path.expanduser(words[0])  # noqa: PTH111
    if os.sep in program and not is_python(program) and not program.startswith(_SYSTEM_FOLDERS):
        texts.insert(0, program)
    if module := python_module(words):
        stem = module.replace(".", os.sep)
        texts += [f"{stem}.py", f"{stem}{os.sep}__main__.py"]
    return [Path(text) for text in dict.fromkeys(texts) if os.path.isfile(text) and not is_python(text)]  # noqa: PTH113


def command_hash(words: Sequence[str]) -> str:
    """Return a hash of the files that a command names, and of the user's modules that its Python scripts import.

    Raises:
        InputError: if one cannot be read, or if the command's Python script is missing.
    """
    script = words[1] if is_python(words[0]) and words[1:] else ""
    if script.endswith(".py") and not placeholders_in([script]) and not Path(script).exists():
        raise InputError(f"task.command has {script}, but there is no such file; paths start from {Path.cwd()}")
    files = named_files(words)
    try:
        modules = [module for file in files if file.suffix == ".py" for module in imported_files(file)]
        hashes = [sha256(path) for path in files + modules]
    except OSError as error:
        raise InputError(f"task.command: cannot read {error.filename} ({error.strerror})") from None
    return hashlib.sha256(json.dumps(hashes).encode()).hexdigest()


def command_notes(words: Sequence[str], listed_files: Sequence[str]) -> Iterator[str]:
    """Yield what the user should know before a command's first run. `listed_files` is `task.files`."""
    placeholders = placeholders_in(words)
    if "seed" not in placeholders:
        yield (
            "nothing passes the seed to the command, so runs on different seeds may be identical, or impossible to "
            "repeat; add {seed} to task.command"
        )
    if listed_files:
        return
    if outputs := list(filter(os.path.isfile, _path_candidates(words, are_outputs=True))):
        yield f"the command is taken to write {listed(outputs)}; if it reads that instead, list it in task.files"
    folders = [text for text in _path_candidates(words) if os.path.isdir(text)]  # noqa: PTH112
    if "overrides" in placeholders:
        yield "an edit of the application's config files starts no new study, unless task.files lists their folder"
    elif folders:
        yield f"a change in the folder {listed(folders)} starts no new study, unless task.files lists it"


def _path_candidates(words: Sequence[str], are_outputs: bool = False) -> Iterator[str]:
    """Yield each argument that may be the path of an input, or of an output: a word, or the VALUE of NAME=VALUE."""
    for previous, word in itertools.pairwise(words):
        option_before = previous if previous.startswith("-") and "=" not in previous else ""
        name, _, value = word.partition("=")
        for option, text in ((option_before, word), (name, value)):
            is_output = bool(_OUTPUT_OPTION.search(option)) and not text.endswith(_INPUT_SUFFIXES)
            if text and is_output == are_outputs:
                yield text
