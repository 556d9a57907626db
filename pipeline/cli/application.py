"""The running of a command as a Hydra application, with this project's error messages and exit codes."""

import contextlib
import functools
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

from pipeline.cli.help import asks_for_help, help_text
from pipeline.execution.child import collect_garbage_rarely
from pipeline.execution.interrupts import run_interrupt_actions
from pipeline.storage import addresses
from pipeline.tracking import recorder
from tasks.errors import InputError
from tasks.user_code.installed import is_installed

# Exit codes
CHECK_FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
_BROKEN_PIPE = 141  # as if killed by SIGPIPE

# The body of a command. It takes the config as a dict, and returns its exit code or None for success.
Command = Callable[[dict[str, Any]], int | None]


def main(name: str, command: Command, records: bool = True) -> NoReturn:
    """Run a command as the whole of this process, and exit with its code.

    Args:
        name: the command's name, which selects conf/NAME.yaml.
        command: the command's body.
        records: whether it writes to MLflow. The separate process that does the writing (the recorder) then starts
            first, so that its slow import of MLflow overlaps everything else.
    """
    signal.signal(signal.SIGINT, functools.partial(_exit_on_interrupt, os.getpid()))
    _prepare_interpreter()
    needs_recorder = records and not asks_for_help(sys.argv[1:])
    with recorder.recorder_process() if needs_recorder else contextlib.nullcontext():
        code = run(name, command)
    if code == _BROKEN_PIPE:  # otherwise Python would flush stdout again at exit, and complain
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(code)


def run(name: str, command: Command) -> int:
    """Call `command` with conf/NAME.yaml and the overrides in sys.argv, and return the exit code.

    With --multirun it is called once for each job of the sweep. A job with bad input does not stop the others.
    """
    if asks_for_help(sys.argv[1:]):
        print(help_text(name))
        return 0

    # These imports are slow, so they wait until `main` has started the process that writes to MLflow.
    import hydra
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode
    from omegaconf import OmegaConf

    from pipeline.cli import user_configs
    from pipeline.cli.arguments import for_hydra
    from pipeline.config import composition
    from pipeline.storage.store import locate_store

    exit_codes: list[int] = []
    failures: list[str] = []

    def run_job(job_config: Any) -> None:
        """Run the command on one config that Hydra has composed, and note how it ended."""
        hydra_config = HydraConfig.get()
        is_sweep = hydra_config.mode == RunMode.MULTIRUN
        try:
            with _exit_on_bad_input(), composition.short_errors(name):
                overrides: Any = OmegaConf.to_container(hydra_config.overrides.task)
                config = composition.to_config(job_config, overrides)
                sys.path += user_configs.config_dirs()  # a user's modules lie beside their config files
                if name in ("train", "tune", "compare") and user_configs.has_user_folder():
                    for warning in composition.misspelt_key_warnings(config):
                        print(warning, file=sys.stderr)
                if is_sweep and config.get("out"):
                    config["out"] = str(Path(config["out"], str(hydra_config.job.num)))
                exit_codes.append(command(config) or 0)
                sys.stdout.flush()
        except _Exit as stop:
            if not is_sweep or stop.code != BAD_INPUT:
                raise
            exit_codes.append(stop.code)
            failures.append(f"  job {hydra_config.job.num} ({' '.join(hydra_config.overrides.task)}): {stop.message}")

    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them
    OmegaConf.register_new_resolver("locate_store", lambda folder: str(locate_store(str(folder))), replace=True)
    try:
        with (
            _exit_on_bad_input(),
            composition.short_errors(name),
            user_configs.prefer_user_files(sys.argv[1:]) as arguments,
        ):
            sys.argv[1:] = for_hydra(arguments, name)
            hydra.main(str(composition.CONFIG_DIR), name, version_base="1.3")(run_job)()
    except _Exit as stop:
        return stop.code
    if failures:
        print(f"{len(failures)} of {len(exit_codes)} jobs failed:", *failures, sep="\n", file=sys.stderr)
    return max(exit_codes, default=0)


class _Exit(BaseException):
    """A request to end the command with an exit code.

    It is a BaseException because Hydra would add lines of its own to an Exception.
    """

    def __init__(self, code: int, message: str = "") -> None:
        self.code = code
        self.message = message


@contextlib.contextmanager
def _exit_on_bad_input() -> Iterator[None]:
    """Turn the errors that a user can fix into one line on stderr and an `_Exit`. Others keep their traceback."""
    try:
        yield
    except InputError as error:
        for traceback in getattr(error, "__notes__", ()):  # the traceback of a user's code, if that was the cause
            print(addresses.scrub(traceback), file=sys.stderr)
        _fail(str(error))
    except MemoryError:
        _fail("out of memory; use fewer workers or less data")
    except BrokenPipeError:
        raise _Exit(_BROKEN_PIPE) from None
    except OSError as error:
        if not error.strerror:
            raise
        advice = "What was computed is kept: fix that, and run the command again"
        _fail(f"cannot use {error.filename or 'the disk'}: {error.strerror}. {advice}")


def _fail(message: str) -> NoReturn:
    """Print an error on one line, without any passwords, and end the command with the code for bad input."""
    line = addresses.scrub(" ".join(message.splitlines()))
    print("error:", line, file=sys.stderr)
    raise _Exit(BAD_INPUT, line)


def _prepare_interpreter() -> None:
    """Change the process-wide settings that a command may change and a library call must not."""
    # Users' modules are found in the working folder, but a file there must not hide a library.
    working_folder = str(Path.cwd())
    if Path(working_folder) != Path(__file__).resolve().parents[2]:
        sys.path[:] = [entry for entry in sys.path if entry not in ("", working_folder)] + [working_folder]
    # Worker threads need the GIL briefly between compiled calls; by default they would wait 5 ms each time.
    sys.setswitchinterval(2e-4)
    collect_garbage_rarely()
    # OpenBLAS's idle threads would spin for a while on cores that the workers need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    if not sys.warnoptions:
        warnings.showwarning = _show_unless_from_a_library
    for name in ("stdout", "stderr"):
        if not getattr(sys, name):  # the stream was closed when the process started
            setattr(sys, name, open(os.devnull, "w"))  # noqa: PTH123, SIM115
        getattr(sys, name).reconfigure(errors="backslashreplace")


def _show_unless_from_a_library(message: Any, category: Any, filename: str, lineno: int, *_: Any, **__: Any) -> None:
    """Print a warning unless it comes from an installed package. `python -W default` shows all warnings.

    This replaces `warnings.showwarning`. Filters would not work, since libraries reset them from other threads.
    """
    if not is_installed(filename):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))


def _exit_on_interrupt(command_pid: int, _signal: int, _frame: FrameType | None) -> NoReturn:
    """End the process at once on Ctrl-C.

    Finished work is stored in a way that survives a kill. So the handler waits only for the clean-up actions, which
    tell MLflow of the interruption, and not for any run to finish.
    """
    if os.getpid() == command_pid:  # a fork in a user's process pool inherits this handler, and ends silently
        os.write(2, b"\nInterrupted. Finished work is kept: run the same command to go on.\n")
        run_interrupt_actions()
        if "multiprocessing" in sys.modules:
            for process in sys.modules["multiprocessing"].active_children():
                process.kill()
    os._exit(INTERRUPTED)
