"""Ending a user's program with all its descendants, even if the process that started it is killed first.

The program leads a process group of its own. Launchers such as torchrun move their children to other groups, so on
Linux descendants are also found through their parents, and through a token that they inherit in their environment.

A worker that is killed, at a timeout or with its command, cannot end its program. So it has a *guard*: a process that
runs this file, is told which program is running, and ends that program if its input closes. To start quickly, this
file imports only the standard library.
"""

import contextlib
import functools
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

TOKEN_VARIABLE = "PIPELINE_RUN_TOKEN"
_SECONDS_TO_EXIT = 1.0  # between SIGTERM and SIGKILL
_SECONDS_BETWEEN_POLLS = 0.01


class ProcessTree(NamedTuple):
    """A program and its descendants."""

    token: str  # the value of TOKEN_VARIABLE in the program's environment
    leader: int = 0  # the program's process ID, or 0 until it is known

    def end(self) -> None:
        """Send the processes SIGTERM, and then SIGKILL to those that are left after a second.

        SIGTERM comes first because a launcher such as `srun` or `docker run` passes it on to what it has started.
        """
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(self.leader)], capture_output=True, check=False)
            return
        members: set[int] = set()
        for signal_number in (signal.SIGTERM, signal.SIGKILL):
            deadline = time.monotonic() + _SECONDS_TO_EXIT
            signalled: set[int] = set()
            while (members := self._living_members(members)) and time.monotonic() < deadline:
                for process in members - signalled:
                    with contextlib.suppress(OSError):
                        os.kill(process, signal_number)
                signalled |= members
                time.sleep(_SECONDS_BETWEEN_POLLS)
            if not members:
                return

    def _living_members(self, known: set[int]) -> set[int]:
        """Return the IDs of the tree's running processes. Those in `known` count even if their parents have ended."""
        if sys.platform != "linux":
            try:
                os.killpg(self.leader, 0)
            except OSError:
                return set()
            return {-self.leader} if self.leader else set()  # to `os.kill`, a negative ID is a group
        processes = list(_running_processes())
        members = {
            process.id
            for process in processes
            if process.id in known or (self.leader and process.session == self.leader) or self._has_token(process.id)
        }
        while children := {process.id for process in processes if process.parent in members} - members:
            members |= children
        return members

    def _has_token(self, process: int) -> bool:
        """Return whether a process was started with this tree's token in its environment."""
        try:
            return f"{TOKEN_VARIABLE}={self.token}".encode() in Path(f"/proc/{process}/environ").read_bytes()
        except OSError:  # it has ended, or is another user's
            return False


class _Process(NamedTuple):
    """A process, as Linux lists it."""

    id: int
    parent: int
    session: int


def _running_processes() -> Iterator[_Process]:
    """Yield the processes in /proc, without the kernel's, and those that have ended but are still listed."""
    for name in filter(str.isdecimal, os.listdir("/proc")):  # noqa: PTH208
        with contextlib.suppress(OSError, ValueError):
            fields = Path(f"/proc/{name}/stat").read_bytes().rpartition(b")")[2]  # after the program's name
            state, parent, _, session = fields.split()[:4]
            if state != b"Z" and session != b"0":
                yield _Process(int(name), int(parent), int(session))


def guard(tree: ProcessTree | None) -> None:
    """Have this tree ended if this process dies, in place of any earlier tree. None means that none is running."""
    if _guard_process().poll() is not None:
        _guard_process.cache_clear()
    line = f"{tree.token} {tree.leader}\n" if tree else "\n"
    pipe = _guard_process().stdin
    assert pipe
    pipe.write(line.encode())


@functools.cache
def _guard_process() -> subprocess.Popen[bytes]:
    """Start this process's guard. It has a session of its own, so that it survives a kill of this process's group."""
    return subprocess.Popen(
        [sys.executable, "-I", "-S", __file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,
    )


def _run_guard() -> None:
    """Wait until the input closes, and end the tree that its last line names."""
    fields: list[str] = []
    for line in sys.stdin:
        fields = line.split()
    if fields:
        token, leader = fields
        ProcessTree(token, int(leader)).end()


if __name__ == "__main__":
    _run_guard()
