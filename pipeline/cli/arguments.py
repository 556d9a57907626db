"""The translation between the arguments that a user types and those that Hydra is given."""

import os
import re

from pipeline.config.composition import allow_new_key, allow_task_pins, quoted
from pipeline.storage import addresses
from tasks.errors import InputError

# Hydra writes a sweep's arguments to disk, so addresses that may hold a password go through the environment.
_ADDRESS_VARIABLES = {
    "storage": "PIPELINE_STORAGE",
    "tracking_uri": "MLFLOW_TRACKING_URI",
    "executor.address": "PIPELINE_DASK_ADDRESS",
}
# The next four match overrides whose value is taken literally, though Hydra would refuse it or change its type.
_PATH_OR_NAME = re.compile(
    r"(store|out|data_dir|run|baseline|task\.(name|label|positive|sheet)|(task|stand_ins\.\w+)\.(train|test)"
    r"|per_optimizer\.[\w-]+\.label)=(.+)",
    re.DOTALL,
)
_COMMAND = re.compile(r"\+*(per_\w+\.[\w-]+\.)?(task\.|(?<=\.))(command=[^\[].*|pattern=.+)", re.DOTALL)
_SINGLE_COLUMN = re.compile(r"task\.(ignore|keep|categorical|missing_values)=[^\[,][^,]*")
_LABELS_WITH_SYMBOLS = re.compile(r"""task\.class_weight=\{[^\\]*[^\w\s.,:+\\-][^\\]*\}""")
# An argument of a target config, such as task.module.width.
_TARGET_ARGUMENT = re.compile(r"task(\.\w+){2,}=")
# By command, the keys that hold a name although conf/ has a config group that is called the same. Hydra takes
# KEY=NAME for a choice from that group unless the value is a dict, so the command gets {name: NAME}.
_KEYS_HIDDEN_BY_GROUPS = {"history": ("task",)}


def for_hydra(arguments: list[str], command: str = "") -> list[str]:
    """Rewrite a command's arguments for Hydra: quote paths and names, and allow keys that are checked later.

    Addresses of servers are moved out of the arguments and into environment variables, which conf/ reads.
    """
    _reject_empty_choices(arguments)
    is_sweep = "-m" in arguments or "--multirun" in arguments
    has_several_tasks = any(argument.startswith("tasks=") and argument != "tasks=null" for argument in arguments)
    has_executor = any(argument.startswith("executor=") for argument in arguments)
    flags = []
    overrides = []
    for index, argument in enumerate(arguments):
        key, equals_sign, value = argument.partition("=")
        is_value_of_flag = not equals_sign and index > 0 and arguments[index - 1].startswith("-")
        if argument.startswith("-") or is_value_of_flag:
            flags.append(argument)
        elif equals_sign and key.lstrip("+") in _ADDRESS_VARIABLES:
            os.environ[_ADDRESS_VARIABLES[key.lstrip("+")]] = "" if value == "null" else value.strip("'\"")
            if key.endswith("executor.address") and not has_executor:
                overrides.append("executor=dask")
        elif equals_sign and key in _KEYS_HIDDEN_BY_GROUPS.get(command, ()):
            # Hydra would read KEY=NAME as a choice from the config group KEY, so the name is wrapped in a dict.
            name = value if value == "null" or _is_quoted(value) else quoted(value)
            overrides.append(f"{key}={{name:{name}}}")
        elif has_several_tasks and _TARGET_ARGUMENT.match(argument):  # checked later, against each of the tasks
            overrides.append(f"++{argument}")
        elif _needs_quotes(argument) and not (is_sweep and "," in value):  # a sweep's commas separate its values
            overrides.append(allow_new_key(f"{key}={quoted(value)}"))
        else:
            overrides.append(allow_new_key(argument))
    for variable in _ADDRESS_VARIABLES.values():
        addresses.remember_secrets(os.environ.get(variable))
    # argparse accepts positional arguments only if no flag comes between them.
    return allow_task_pins(overrides) + flags


def as_typed(override: str) -> str:
    """Return an override as the user typed it, without the ++ and the quotes that `for_hydra` added."""
    if allow_new_key(override[2:]) == override:
        override = override[2:]
    key, _, value = override.partition("=")
    unquoted = f"{key}={value[1:-1]}"
    is_range_as_text = allow_new_key(unquoted) == allow_new_key(override)
    if value == quoted(value[1:-1]) and (_needs_quotes(unquoted) or is_range_as_text):
        return unquoted
    return override


def _reject_empty_choices(arguments: list[str]) -> None:
    """Raise InputError if an argument gives a search range `choices=[]`, which leaves nothing to search.

    That is allowed if some argument gives a `low`, since the user is then replacing the choices with an interval.
    """
    if any(re.search(r"\blow[=:]", argument) for argument in arguments):
        return
    for argument in arguments:
        if re.search(r"choices[=:] *\[ *\]", argument):
            raise InputError(f"{argument} leaves nothing to choose from; list the values")


def _needs_quotes(override: str) -> bool:
    """Return whether an override's value is literal text, such as a path, that the user has not quoted."""
    value = override.partition("=")[2]
    patterns = (_PATH_OR_NAME, _COMMAND, _SINGLE_COLUMN, _LABELS_WITH_SYMBOLS)
    is_text = any(pattern.fullmatch(override) for pattern in patterns)
    return is_text and value != "null" and not _is_quoted(value)


def _is_quoted(value: str) -> bool:
    return len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
