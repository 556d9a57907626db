"""Collection of all the config keys that a file needs into one error, in place of one error after another."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tasks.errors import InputError, KeysNeeded
from tasks.messages import as_override
from tasks.options.data import DataOptions
from tasks.readers.raw_data import RawData


def read_or_name_needed_keys(read: Callable[[DataOptions], RawData], options: DataOptions) -> RawData:
    """Return `read(options)`, or raise one InputError with all of the data's problems and the keys that solve them.

    `read` raises KeysNeeded when the data cannot be read unless some config keys are set, and suggests values for them.
    `read` is then called again with those values, only to discover further problems. The data is refused even if that
    call succeeds, because the values are guesses that the user has to confirm.
    """
    problems: list[str] = []
    suggested_keys: dict[str, Any] = {}
    while True:
        try:
            data = read(replace(options, **suggested_keys) if suggested_keys else options)
        except KeysNeeded as error:
            was_already_tried = error.keys.items() <= suggested_keys.items()
            if was_already_tried:
                raise InputError(" ".join(problems)) from None
            problems.append(str(error))
            suggested_keys |= error.keys
        except InputError as error:
            if not problems:
                raise
            raise InputError(" ".join([*problems, f"Beyond that: {error}"])) from None
        else:
            if not problems:
                return data
            overrides = " ".join(as_override(f"task.{key}", value) for key, value in suggested_keys.items())
            raise InputError(" ".join([*problems, f"It can be read with: {overrides}"]))
