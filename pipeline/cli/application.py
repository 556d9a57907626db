"""Run a function as a Hydra application, with this project's messages and exit codes."""

import contextlib
import functools
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

from pipeline.execution.child import collect_garbage_rarely
from pipeline.storage import addresses
from pipeline.tracking import recorder
from tasks.errors import InputError

CHECK_FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
_BROKEN_PIPE = 141  # as if killed by SIGPIPE


Command = Callable[[dict[str, Any]], int | None]


def main(name: str, work: Command, records: bool = True) -> NoReturn:
    """`run` as the whole of this process."""
    signal.signal(signal.SIGINT, functools.partial(_interrupted, os.getpid()))
    _prepare_interpreter()
    with recorder.in_own_process() if records else contextlib.nullcontext():
        code = run(name, work)
    if code == _BROKEN_PIPE:  # or Python would try to flush it again, and complain
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(code)


def run(name: str, work: Command) -> int:
    """`work` gets the config of conf/NAME.yaml and sys.argv as a dict. It may return the exit code."""
    import hydra
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode
    from omegaconf import OmegaConf

    from pipeline.cli import own_configs
    from pipeline.cli.arguments import for_hydra
    from pipeline.config import composition
    from pipeline.storage.store import locate_store

    codes: list[int] = []
    failures: list[str] = []

    def job(composed: Any) -> None:
        about = HydraConfig.get()
        is_sweep = about.mode == RunMode.MULTIRUN
        try:
            with _exit_on_bad_input(), composition.short_errors(name):
                values = composition.plain(composed)
                # Users' own modules lie beside their config files.
                sys.path += [each.path for each in about.runtime.config_sources if each.provider == "command-line"]
                if is_sweep and values.get("out"):
                    values["out"] = str(Path(values["out"], str(about.job.num)))
                codes.append(work(values) or 0)
                sys.stdout.flush()
        except _Exit as stop:
            if not is_sweep or stop.code != BAD_INPUT:
                raise
            codes.append(stop.code)
            failures.append(f"  job {about.job.num} ({' '.join(about.overrides.task)}): {stop.message}")

    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors in place of printing them
    OmegaConf.register_new_resolver("locate_store", lambda folder: str(locate_store(str(folder))), replace=True)
    try:
        with _exit_on_bad_input(), composition.short_errors(name), own_configs.preferred(sys.argv[1:]) as arguments:
            sys.argv[1:] = for_hydra(arguments)
            hydra.main(str(composition.CONFIG_DIR), name, version_base="1.3")(job)()
    except _Exit as stop:
        return stop.code
    if failures:
        print(f"{len(failures)} of {len(codes)} jobs failed:", *failures, sep="\n", file=sys.stderr)
    return max(codes, default=0)


class _Exit(BaseException):
    """It is no Exception, or Hydra would add lines of its own to it."""

    def __init__(self, code: int, message: str = "") -> None:
        self.code = code
        self.message = message


@contextlib.contextmanager
def _exit_on_bad_input() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        for traceback in getattr(error, "__notes__", ()):
            print(addresses.scrub(traceback), file=sys.stderr)
        _fail(str(error))
    except MemoryError:
        _fail("out of memory; use fewer workers or less data")
    except BrokenPipeError:
        raise _Exit(_BROKEN_PIPE) from None
    except OSError as error:
        if not error.strerror:
            raise
        advice = "What was computed is kept: mend that, and run the command again"
        _fail(f"cannot use {error.filename or 'the disk'}: {error.strerror}. {advice}")


def _prepare_interpreter() -> None:
    # Users' modules are found in the working folder, but a file there must not hide a library.
    here = str(Path.cwd())
    if Path(here) != Path(__file__).resolve().parents[2]:
        sys.path[:] = [entry for entry in sys.path if entry not in ("", here)] + [here]
    # Workers need the GIL for moments between kernels; by default they would wait 5 ms for each.
    sys.setswitchinterval(2e-4)
    collect_garbage_rarely()
    # OpenBLAS's idle threads would spin for a while on cores that have better things to do.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    if not sys.warnoptions:
        warnings.showwarning = _show_unless_from_a_library
    for name in ("stdout", "stderr"):
        setattr(sys, name, getattr(sys, name) or open(os.devnull, "w"))  # noqa: PTH123, SIM115 (it was closed)
        getattr(sys, name).reconfigure(errors="backslashreplace")


def _show_unless_from_a_library(message: Any, category: Any, filename: str, lineno: int, *_: Any, **__: Any) -> None:
    """Filters would not do: libraries reset them from other threads. `python -W default` shows everything."""
    if not re.search(r"(site|dist)-packages", filename):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))


def _interrupted(command: int, _signal: int, _frame: FrameType | None) -> NoReturn:
    """Everything stored survives a kill, so there is nothing to wait for, in compiled code or elsewhere."""
    if os.getpid() == command:  # and no fork of it, in a user's process pool
        os.write(2, b"\nInterrupted. Finished work is kept: run the same command to go on.\n")
        for process in sys.modules["multiprocessing"].active_children() if "multiprocessing" in sys.modules else ():
            process.kill()
    os._exit(INTERRUPTED)


def _fail(message: str) -> NoReturn:
    line = addresses.scrub(" ".join(message.splitlines()))
    print("error:", line, file=sys.stderr)
    raise _Exit(BAD_INPUT, line)
