"""Letting a user's code in a worker start processes of its own, as a DataLoader with `num_workers` does.

`multiprocessing` pickles classes and functions by name. Those of a script or a notebook came to the worker by value, so
their names lead nowhere there, and they must travel on by value too.
"""

import io
from collections.abc import Callable
from multiprocessing.reduction import ForkingPickler
from typing import Any

from tasks.user_code.objects import pickler_class


def pickle_code_by_value() -> None:
    """Make `multiprocessing` in this process pickle the classes and functions that cannot be imported, by value."""
    ForkingPickler.reducer_override = _reduce  # type: ignore[method-assign]


def _reduce(pickler: Any, value: Any) -> Any:
    """Return how to pickle a value that needs cloudpickle, or NotImplemented for any other."""
    if type(value) in pickler.dispatch_table:  # such as a tensor, which torch moves to shared memory
        return NotImplemented
    # One helper serves the whole pickle, so that functions which share their globals still do so on arrival.
    if not hasattr(pickler, "by_value"):
        pickler.by_value = pickler_class()(io.BytesIO())
    reduced = pickler.by_value.reducer_override(value)
    if reduced is not NotImplemented:
        rebuild, arguments, *state = reduced
        return (_rebuild, (rebuild, *arguments), *state)
    reduce_part = pickler.by_value.dispatch_table.get(type(value))  # for code objects, closures' cells and the like
    return reduce_part(value) if reduce_part else NotImplemented


def _rebuild(rebuild: Callable[..., Any], *arguments: Any) -> Any:
    """Rebuild a class or function in the receiving process, which may send it back, as the class of a batch."""
    pickle_code_by_value()
    return rebuild(*arguments)
