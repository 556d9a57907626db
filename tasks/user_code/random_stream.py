"""Private randomness for users' code, which draws from generators that all threads share."""

import hashlib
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

_GLOBAL_GENERATORS = threading.RLock()  # held by the thread whose stream is active


class RandomStream:
    """A private, seeded state for the global random generators of Python, NumPy and torch.

    Code that runs inside `active()` draws from this state. Only one stream is active at a time.

    Args:
        seed: the seed of all the generators. Those of torch are covered only if torch is already imported.
        device: a torch device whose generator is covered too.
        others: more generators to cover, such as those that a user's data set holds.
    """

    def __init__(self, seed: int, device: "Device | None" = None, others: Iterable[Any] = ()) -> None:
        # NumPy's global generator and torch's CPU one take 32 bits of a seed.
        short_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
        self._short_seed = short_seed
        # For each generator: the getter and setter of its state, and this stream's state for it.
        self._access: list[Any] = [(random.getstate, random.setstate), (np.random.get_state, np.random.set_state)]
        self._state: list[Any] = [random.Random(short_seed).getstate(), np.random.RandomState(short_seed).get_state()]
        for index, generator in enumerate(others):
            get_state, set_state, state = generators.state_access(generator, [seed, index])
            self._access.append((get_state, set_state))
            self._state.append(state)
        self._torch_index: int | None = None
        if sys.modules.get("torch") is None:
            return
        import torch

        self._torch_index = len(self._state)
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
        """Make the random generators use this object's private, seeded states inside the block.

        On exit, the advanced states are saved for the next block, and the generators get their previous states back. A
        lock keeps out the blocks of other threads, since all threads share the generators.
        """
        with _GLOBAL_GENERATORS:
            outer_states = self._exchange(self._state)
            try:
                yield
            finally:
                self._state = self._exchange(outer_states)

    def seed_accelerators(self) -> None:
        """Seed torch's generators on all GPUs and other accelerators, for code that may pick any of them.

        Call this first thing inside `active()`. Unlike saving and restoring their states, it initializes no device.
        """
        if torch := sys.modules.get("torch"):
            torch.manual_seed(self._short_seed)  # the CPU's generator has this seed already

    def fingerprint(self) -> bytes:
        """Return bytes that change whenever code inside `active()` has used a random number.

        Call this outside `active()`, because the generators' states are saved only when that block ends.
        """
        return pickle.dumps([np.asarray(state) if hasattr(state, "numpy") else state for state in self._state])

    def global_state_hashes(self) -> dict[str, str]:
        """Return a short hash of the saved state for each of the global generators of Python, NumPy and torch.

        Call this outside `active()`, because the generators' states are saved only when that block ends.
        """
        states = {"random": self._state[0], "numpy": self._state[1]}
        if self._torch_index is not None:
            states["torch"] = np.asarray(self._state[self._torch_index]).tobytes()
        return {name: hashlib.sha256(pickle.dumps(state)).hexdigest()[:12] for name, state in states.items()}

    def _exchange(self, states: list[Any]) -> list[Any]:
        """Set the generators to `states`, and return the states that they had."""
        previous = [get_state() for get_state, _ in self._access]
        for (_, set_state), state in zip(self._access, states, strict=True):
            set_state(state)
        return previous
