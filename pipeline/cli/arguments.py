"""From what the user typed to what Hydra is given."""

import os
import re

from pipeline.config.composition import lenient, quoted
from pipeline.storage import addresses
from tasks.errors import InputError

# Hydra writes a sweep's arguments to disk, so addresses that may hold a password go through the environment.
_ADDRESSES = {
    "storage": "PIPELINE_STORAGE",
    "tracking_uri": "MLFLOW_TRACKING_URI",
    "executor.address": "PIPELINE_DASK_ADDRESS",
}
# Taken as typed, though Hydra's grammar would refuse or retype them.
_TEXT = re.compile(
    r"(store|out|data_dir|run|baseline|task\.(name|label|positive|sheet)|(task|stand_ins\.\w+)\.(train|test)"
    r"|per_optimizer\.[\w-]+\.label)=(.+)",
    re.DOTALL,
)
_OF_RECIPE = re.compile(r"task(\.\w+){2,}=")
_ODD_LABELS = re.compile(r"""task\.class_weight=\{[^\\]*[^\w\s.,:+\\-][^\\]*\}""")
_ONE_COLUMN = re.compile(r"task\.(ignore|keep|categorical|missing_values)=[^\[,][^,]*")


def for_hydra(given: list[str]) -> list[str]:
    sweeping = bool({"-m", "--multirun"} & set(given))
    has_tasks = any(each.startswith("tasks=") and each != "tasks=null" for each in given)
    flags = []
    overrides = []
    has_range = any(re.search(r"\blow[=:]", each) for each in given)
    if empty := [each for each in given if re.search(r"choices[=:] *\[ *\]", each) and not has_range]:
        raise InputError(f"{empty[0]} leaves nothing to choose from; list the values")
    for index, argument in enumerate(given):
        key, is_override, value = argument.partition("=")
        if argument.startswith("-") or (not is_override and index and given[index - 1].startswith("-")):
            flags.append(argument)
        elif key.lstrip("+") in _ADDRESSES and is_override:
            address = "" if value == "null" else value.strip("'\"")
            os.environ[_ADDRESSES[key.lstrip("+")]] = address
            if key.endswith("executor.address") and not any(other.startswith("executor=") for other in given):
                overrides.append("executor=dask")
        elif has_tasks and _OF_RECIPE.match(argument):  # it is checked against each of the tasks
            overrides.append(f"++{argument}")
        elif _is_text(argument) and not (sweeping and "," in value):
            overrides.append(lenient(f"{key}={quoted(value)}"))
        else:
            overrides.append(lenient(argument))
    for variable in _ADDRESSES.values():
        addresses.guard(os.environ.get(variable))
    return overrides + flags  # argparse takes overrides in one stretch only


def as_typed(override: str) -> str:
    """Without the marks that `for_hydra` added."""
    override = override[2:] if lenient(override[2:]) == override else override
    key, _, value = override.partition("=")
    is_quoted_text = value == quoted(value[1:-1]) and _is_text(f"{key}={value[1:-1]}")
    return f"{key}={value[1:-1]}" if is_quoted_text else override


def _is_text(argument: str) -> bool:
    value = argument.partition("=")[2]
    is_text_key = _TEXT.fullmatch(argument) or _ONE_COLUMN.fullmatch(argument) or _ODD_LABELS.fullmatch(argument)
    return bool(is_text_key) and value != "null" and not _is_quoted(value)


def _is_quoted(value: str) -> bool:
    return len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
