"""Private randomness for users' code, which draws from generators that all threads share."""

import pickle
import random
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from tasks.user_code import generators

if TYPE_CHECKING:
    from torch import device as Device

_GLOBAL_GENERATORS = threading.RLock()


class RandomStream:
    """A seeded state for the global generators of Python, NumPy and, if it is in use, torch, and for `others`.

    One stream is active at a time.
    """

    def __init__(self, seed: int, device: "Device | None" = None, others: Iterable[Any] = ()) -> None:
        # NumPy's global generator and torch's CPU one take 32 bits of a seed.
        short_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
        self._access: list[Any] = [(random.getstate, random.setstate), (np.random.get_state, np.random.set_state)]
        self._state: list[Any] = [random.Random(short_seed).getstate(), np.random.RandomState(short_seed).get_state()]
        for place, generator in enumerate(others):
            get, put, state = generators.seeded(generator, [seed, place])
            self._access.append((get, put))
            self._state.append(state)
        if sys.modules.get("torch") is None:
            return
        import torch

        self._access.append((torch.get_rng_state, torch.set_rng_state))
        self._state.append(torch.Generator().manual_seed(short_seed).get_state())
        if device is not None and device.type != "cpu":
            backend = torch.get_device_module(device)
            self._access.append(
                (lambda: backend.get_rng_state(device), lambda state: backend.set_rng_state(state, device))
            )
            self._state.append(torch.Generator(device).manual_seed(short_seed).get_state())

    @contextmanager
    def active(self) -> Iterator[None]:
        with _GLOBAL_GENERATORS:
            outside = self._exchange(self._state)
            try:
                yield
            finally:
                self._state = self._exchange(outside)

    def fingerprint(self) -> bytes:
        """Of its state, while it is not active. It changes with any number that is drawn."""
        return pickle.dumps([np.asarray(state) if hasattr(state, "numpy") else state for state in self._state])

    def _exchange(self, states: list[Any]) -> list[Any]:
        previous = [get() for get, _ in self._access]
        for (_, put), state in zip(self._access, states, strict=True):
            put(state)
        return previous
