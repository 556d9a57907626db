"""The random generators that a user's object keeps for itself, where no global seed reaches them."""

import contextlib
import functools
import inspect
import random
import sys
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_MOST_MEMBERS, _MOST_VISITS = 100, 10_000  # a longer list is data


def held_by(owner: object) -> list[Any]:
    """Those among its attributes, their attributes and so on, and those that its methods name. The order is fixed."""
    kinds = (
        random.Random,
        np.random.RandomState,
        np.random.Generator,
        getattr(sys.modules.get("torch"), "Generator", ()),
    )
    is_global = {id(random.random.__self__), id(np.random.random.__self__)}  # type: ignore[attr-defined]
    is_global.add(id(getattr(sys.modules.get("torch"), "default_generator", None)))
    found = []
    seen = dict[int, Any]()
    waiting = deque([owner])
    while waiting and len(seen) < _MOST_VISITS:
        value = waiting.popleft()
        if id(value) in seen or id(value) in is_global or isinstance(value, random.SystemRandom):
            continue
        seen[id(value)] = value
        if isinstance(value, kinds):
            found.append(value)
        else:
            waiting.extend(_members(value))
    return found


def _members(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | dict):
        return list(value.values() if isinstance(value, dict) else value) if len(value) <= _MOST_MEMBERS else []
    if inspect.isfunction(value):
        with contextlib.suppress(ValueError):  # from a variable that has no value yet
            named = inspect.getclosurevars(value)
            return [*named.nonlocals.values(), *(named.globals[name] for name in sorted(named.globals))]
    if inspect.ismodule(value) or inspect.isclass(value):
        return []
    methods = [getattr(type(value), name, None) for name in ("__getitem__", "__call__", "forward")]
    return [*getattr(value, "__dict__", {}).values(), *filter(inspect.isfunction, methods)]


def seeded(generator: Any, seed: Sequence[int]) -> tuple[Callable[[], Any], Callable[[Any], Any], Any]:
    """How to get its state, how to set it, and the state that this seed gives."""
    number = int(np.random.SeedSequence(seed, spawn_key=(1,)).generate_state(1)[0])
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        return lambda: bits.state, functools.partial(setattr, bits, "state"), type(bits)(number).state
    if isinstance(generator, random.Random):
        return generator.getstate, generator.setstate, random.Random(number).getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state, generator.set_state, np.random.RandomState(number).get_state()
    return generator.get_state, generator.set_state, type(generator)(generator.device).manual_seed(number).get_state()
