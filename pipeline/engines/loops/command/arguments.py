"""The arguments with which a program is started: `task.command` with its placeholders filled in for one run."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from tasks.options.command import PLACEHOLDER

HYDRA_CALLBACK = "svrg_pipeline_hydra.PrintReturnValue"  # in injected/
_HYDRA_KEYWORDS = ("null", "true", "false", "inf", "nan")  # words that Hydra does not read as text, in any case


def fill_placeholders(
    words: Sequence[str], hyperparameters: Mapping[str, Any], run_values: Mapping[str, Any]
) -> list[str]:
    """Return a program's arguments. A value never adds an argument, and is not searched for placeholders itself.

    A word that names an inactive hyperparameter is left out. So is the option whose value it is, as in
    `--degree {degree}`.

    Args:
        words: the command.
        hyperparameters: the run's active hyperparameters.
        run_values: what {seed}, {dir} and {optimizer} stand for. It need have "dir" only if the command uses that.
    """
    values = {**hyperparameters, **run_values}
    arguments: list[str] = []
    for previous, word in zip(["", *words], words, strict=False):
        names = [match["name"] for match in PLACEHOLDER.finditer(word) if match["name"]]
        if word == "{flags}":
            arguments += [f"--{name}={_as_text(value)}" for name, value in hyperparameters.items()]
        elif word == "{overrides}":
            arguments += _hydra_overrides(hyperparameters, str(run_values["dir"]))
        elif all(name in values for name in names):
            arguments.append(_filled(word, values, for_hydra="{overrides}" in words))
        elif PLACEHOLDER.fullmatch(word) and re.fullmatch(r"--?[\w.-]+", previous):
            arguments.pop()
    return arguments


def _filled(word: str, values: Mapping[str, Any], for_hydra: bool) -> str:
    """Return a word with its placeholders replaced. For a Hydra application, the value in KEY={NAME} is quoted."""
    key, _, value = word.partition("=")
    whole_value = PLACEHOLDER.fullmatch(value)
    if for_hydra and whole_value and whole_value["name"] and re.fullmatch(r"[+~]*\w[\w./@-]*", key):
        return f"{key}={_as_hydra_value(values[whole_value['name']])}"
    return PLACEHOLDER.sub(lambda match: match["escaped"] or _as_text(values[match["name"]]), word)


def _hydra_overrides(hyperparameters: Mapping[str, Any], folder: str) -> list[str]:
    """Return the overrides with which a Hydra application runs one job in `folder`, and prints its return value."""
    return [
        *(f"{name}={_as_hydra_value(value)}" for name, value in hyperparameters.items()),
        f"hydra.run.dir={_as_hydra_value(folder)}",
        "++hydra.mode=RUN",  # a config that was written for a sweeper may ask for MULTIRUN
        f"++hydra.callbacks.svrg_pipeline._target_={HYDRA_CALLBACK}",
    ]


def _as_text(value: Any) -> str:
    """Return a value as Python prints it, or as JSON if it is a list or a dict."""
    return json.dumps(value) if isinstance(value, list | tuple | dict) else str(value)


def _as_hydra_value(value: Any) -> str:
    """Return a value in the grammar of Hydra's overrides, so that the application gets it with the same type."""
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_as_hydra_value, value))}]"
    if isinstance(value, dict):
        items = [f"{key}:{_as_hydra_value(item)}" for key, item in value.items()]
        return f"{{{','.join(items)}}}"
    if not isinstance(value, str):
        return str(value)
    if re.fullmatch(r"[A-Za-z_]\w*", value, re.ASCII) and value.lower() not in _HYDRA_KEYWORDS:
        return value
    # OmegaConf would resolve ${...}, and a quote would end the text. Backslashes count only before those two.
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    text = re.sub(r"(\\*)'", r"\1\1\\'", text)
    text = re.sub(r"(\\+)\Z", r"\1\1", text)
    return f"'{text}'"
