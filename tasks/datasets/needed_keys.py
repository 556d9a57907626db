"""One error for all the keys that a file needs, in place of one error after another."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tasks.errors import InputError, KeysNeeded
from tasks.messages import as_override
from tasks.options.data import DataOptions
from tasks.readers.raw_data import RawData


def naming_all_keys(read: Callable[[DataOptions], RawData], options: DataOptions) -> RawData:
    """After a fault it reads on with the keys that get past it, only to find the others. It then still refuses."""
    causes: list[str] = []
    keys: dict[str, Any] = {}
    while True:
        try:
            data = read(replace(options, **keys) if keys else options)
        except KeysNeeded as fault:
            if fault.keys.items() <= keys.items():
                raise InputError(" ".join(causes)) from None
            causes.append(str(fault))
            keys |= fault.keys
        except InputError as fault:
            if not causes:
                raise
            raise InputError(" ".join([*causes, f"Beyond that: {fault}"])) from None
        else:
            if not causes:
                return data
            line = " ".join(as_override(f"task.{key}", value) for key, value in keys.items())
            raise InputError(" ".join([*causes, f"It can be read with: {line}"]))
