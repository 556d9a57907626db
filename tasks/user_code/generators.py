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

_MAX_MEMBERS = 100  # a longer list, tuple or dict is taken to be data, and is not searched
_MAX_VISITS = 10_000  # the objects that one search looks at


def held_by(owner: object) -> list[Any]:
    """Return the random generators that an object holds, in a fixed order and without the global ones.

    The search goes breadth first through its attributes, and through the variables that its methods refer to.
    """
    generator_types = (
        random.Random,
        np.random.RandomState,
        np.random.Generator,
        getattr(sys.modules.get("torch"), "Generator", ()),
    )
    global_ids = {id(random.random.__self__), id(np.random.random.__self__)}  # type: ignore[attr-defined]
    global_ids.add(id(getattr(sys.modules.get("torch"), "default_generator", None)))
    generators = []
    seen = dict[int, Any]()
    queue = deque([owner])
    while queue and len(seen) < _MAX_VISITS:
        value = queue.popleft()
        if id(value) in seen or id(value) in global_ids or isinstance(value, random.SystemRandom):
            continue
        seen[id(value)] = value
        if isinstance(value, generator_types):
            generators.append(value)
        else:
            queue.extend(_referenced_objects(value))
    return generators


def _referenced_objects(value: Any) -> list[Any]:
    """Return the objects that `value` refers to, which the search for random generators visits next.

    These are a container's items, a function's outer variables, or an object's attributes and main methods. A large
    container is assumed to hold data, and is not searched.
    """
    if isinstance(value, list | tuple | dict):
        # A long container is assumed to hold data, and is not searched.
        if len(value) > _MAX_MEMBERS:
            return []
        return list(value.values() if isinstance(value, dict) else value)
    if inspect.isfunction(value):
        with contextlib.suppress(ValueError):  # from a variable that has no value yet
            variables = inspect.getclosurevars(value)
            return [*variables.nonlocals.values(), *(variables.globals[name] for name in sorted(variables.globals))]
    if inspect.ismodule(value) or inspect.isclass(value):
        return []
    methods = [getattr(type(value), name, None) for name in ("__getitem__", "__call__", "forward")]
    return [*getattr(value, "__dict__", {}).values(), *filter(inspect.isfunction, methods)]


def state_access(generator: Any, seed: Sequence[int]) -> tuple[Callable[[], Any], Callable[[Any], Any], Any]:
    """Return a getter and a setter of the generator's state, and the state that `seed` would give it.

    The generator may be Python's, NumPy's or torch's, and is left unchanged.
    """
    integer_seed = int(np.random.SeedSequence(seed, spawn_key=(1,)).generate_state(1)[0])
    if isinstance(generator, np.random.Generator):
        bit_generator = generator.bit_generator
        return (
            lambda: bit_generator.state,
            functools.partial(setattr, bit_generator, "state"),
            type(bit_generator)(integer_seed).state,
        )
    if isinstance(generator, random.Random):
        return generator.getstate, generator.setstate, random.Random(integer_seed).getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state, generator.set_state, np.random.RandomState(integer_seed).get_state()
    return (
        generator.get_state,
        generator.set_state,
        type(generator)(generator.device).manual_seed(integer_seed).get_state(),
    )
