"""Private randomness for users' code, which draws from generators that all threads share."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

_GLOBAL_GENERATORS = threading.RLock()


class RandomStream:
    """A seeded state for the global generators of torch, NumPy and Python. One stream is active at a time."""

    def __init__(self, seed: int, device: torch.device | None = None) -> None:
        self._accelerator = device if device is not None and device.type != "cpu" else None
        # NumPy's global generator and torch's CPU one take 32 bits of a seed.
        short_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
        self._state: list[Any] = [
            random.Random(short_seed).getstate(),
            np.random.RandomState(short_seed).get_state(),
            torch.Generator().manual_seed(short_seed).get_state(),
        ]
        if self._accelerator:
            self._state.append(torch.Generator(self._accelerator).manual_seed(short_seed).get_state())

    @contextmanager
    def active(self) -> Iterator[None]:
        with _GLOBAL_GENERATORS:
            outside = self._exchange(self._state)
            try:
                yield
            finally:
                self._state = self._exchange(outside)

    def _exchange(self, state: list[Any]) -> list[Any]:
        previous: list[Any] = [random.getstate(), np.random.get_state(), torch.get_rng_state()]
        random.setstate(state[0])
        np.random.set_state(state[1])
        torch.set_rng_state(state[2])
        if self._accelerator:
            backend = torch.get_device_module(self._accelerator)
            previous.append(backend.get_rng_state(self._accelerator))
            backend.set_rng_state(state[3], self._accelerator)
        return previous
