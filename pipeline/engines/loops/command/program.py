"""A user's program while it runs: starting it without a shell, reading its output, and ending it."""

import contextlib
import errno
import os
import select
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError

from pipeline.engines.loops.command.process_tree import TOKEN_VARIABLE, ProcessTree, guard
from tasks.errors import CodeFailed
from tasks.options.command import is_python

_BYTES_PER_READ = 65536
_SECONDS_BETWEEN_POLLS = 0.05
_SECONDS_FOR_LAST_OUTPUT = 0.5  # after the program's exit, a child such as `tee` may still be passing its output on
_TERMINAL_SIZE = (50, 200)  # rows and columns; wide, so that programs do not wrap or cut their lines


class Program:
    """A running program. Its stdout and stderr are one stream, so that their lines keep their order."""

    def __init__(self, process: subprocess.Popen[bytes], output: int, tree: ProcessTree) -> None:
        self._process = process
        self._output = output
        self._tree = tree

    def read(self, cancelled: threading.Event | None) -> Iterator[bytes]:
        """Yield the program's output as it arrives, until the program has exited and its output is used up.

        Raises:
            CancelledError: once `cancelled` is set.
        """
        exited_at = None
        has_ended_children = False
        while not (cancelled and cancelled.is_set()):
            chunk = self._read_some()
            if chunk:
                yield chunk
            elif chunk is not None:  # the output has closed
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self._process.wait(_SECONDS_BETWEEN_POLLS)
                    return
            elif has_ended_children:
                return
            if exited_at is None and self._process.poll() is not None:
                exited_at = time.monotonic()
            if exited_at and not has_ended_children and time.monotonic() - exited_at > _SECONDS_FOR_LAST_OUTPUT:
                self._tree.end()  # a child that was left behind holds the output open
                has_ended_children = True
        raise CancelledError

    @property
    def exit_code(self) -> int:
        """The program's exit code once `read` has ended, or minus the number of the signal that ended it."""
        return self._process.wait()

    def _read_some(self) -> bytes | None:
        """Return the next bytes of output, which are empty at its end, or None if none arrive for a moment."""
        can_poll = sys.platform != "win32"
        if can_poll and not select.select([self._output], [], [], _SECONDS_BETWEEN_POLLS)[0]:
            return None
        try:
            return os.read(self._output, _BYTES_PER_READ)
        except OSError as error:
            if error.errno != errno.EIO:  # a terminal's way to say that its other end has closed
                raise
            return b""


@contextlib.contextmanager
def started(arguments: Sequence[str], environment: Mapping[str, str]) -> Iterator[Program]:
    """Start a program. When the block ends, or this process dies, the program ends with all that it has started.

    Raises:
        CodeFailed: if it cannot be started.
    """
    with contextlib.ExitStack() as stack:
        read_end, write_end = os.pipe() if _can_use_pipe(arguments) else _open_terminal()
        stack.callback(os.close, read_end)
        stack.callback(guard, None)
        token = uuid.uuid4().hex
        guard(ProcessTree(token))
        try:
            process = subprocess.Popen(
                [os.path.expanduser(arguments[0]), *arguments[1:]],  # noqa: PTH111
                stdin=subprocess.DEVNULL,
                stdout=write_end,
                stderr=write_end,
                env={**environment, TOKEN_VARIABLE: token},
                start_new_session=True,
            )
        except (OSError, ValueError) as error:
            raise CodeFailed(f"Cannot start {arguments[0]}: {getattr(error, 'strerror', error)}") from None
        finally:
            os.close(write_end)
        tree = ProcessTree(token, process.pid)
        stack.callback(process.wait)
        stack.callback(tree.end)
        guard(tree)
        yield Program(process, read_end, tree)


def _can_use_pipe(arguments: Sequence[str]) -> bool:
    """Return whether the program would write each line to a pipe at once, or whether there is no other way.

    Most programs hold their output back unless it goes to a terminal. Python obeys PYTHONUNBUFFERED, except with -I or
    -E. A pipe is preferred, because progress bars would fill the whole width of a terminal.
    """
    return sys.platform == "win32" or (is_python(arguments[0]) and not {"-I", "-E"} & set(arguments[1:3]))


def _open_terminal() -> tuple[int, int]:
    """Return the reading and the writing end of a new pseudo-terminal that passes bytes on unchanged."""
    import termios
    import tty

    try:
        read_end, write_end = os.openpty()
    except OSError:  # some containers have none
        return os.pipe()
    tty.setraw(write_end)
    termios.tcsetwinsize(write_end, _TERMINAL_SIZE)
    return read_end, write_end
