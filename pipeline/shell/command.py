"""Run a function as a Hydra application, with this project's messages and exit codes."""

import contextlib
import gc
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

from pipeline import addresses
from tasks.errors import InputError

CHECK_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_BROKEN_PIPE = 141  # as if killed by SIGPIPE

# Hydra writes a sweep's arguments to disk, so addresses that may hold a password go through the environment.
_ADDRESSES = {
    "storage": "PIPELINE_STORAGE",
    "tracking_uri": "MLFLOW_TRACKING_URI",
    "executor.address": "PIPELINE_DASK_ADDRESS",
}
# Taken as typed, though Hydra's grammar would refuse or retype them.
_TEXT = re.compile(
    r"(store|out|data_dir|run|baseline|task\.(name|label|positive)|(task|stand_ins\.\w+)\.(train|test))=(.+)",
    re.DOTALL,
)


def main(name: str, work: Callable[[dict[str, Any]], int | None]) -> NoReturn:
    """`work` gets the config of conf/NAME.yaml as a dict, and may return an exit code."""
    signal.signal(signal.SIGINT, _interrupted)
    _prepare_interpreter()
    import hydra
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode

    from pipeline import config

    codes = [0]

    def job(composed: Any) -> None:
        # Errors end the process here, or Hydra would add lines of its own to them.
        with _exit_on_bad_input(), config.short_errors(name):
            about, values = HydraConfig.get(), config.plain(composed)
            # Users' own modules lie beside their config files.
            sys.path += [each.path for each in about.runtime.config_sources if each.provider == "command-line"]
            if about.mode == RunMode.MULTIRUN and values.get("out"):
                values["out"] = str(Path(values["out"], str(about.job.num)))
            codes.append(work(values) or 0)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors in place of printing them
    with _exit_on_bad_input(), config.short_errors(name):
        sys.argv[1:] = _arguments(sys.argv[1:])
        hydra.main(str(config.CONFIG_DIR), name, version_base="1.3")(job)()
    _exit(max(codes))


@contextlib.contextmanager
def _exit_on_bad_input() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        _fail(str(error))
    except MemoryError:
        _fail("out of memory; use fewer workers or less data")
    except BrokenPipeError:
        _exit(_BROKEN_PIPE)
    except OSError as error:
        if not error.strerror:
            raise
        cure = "What was computed is kept: mend that, and run the command again"
        _fail(f"cannot use {error.filename or 'the disk'}: {error.strerror}. {cure}")


def _arguments(given: list[str]) -> list[str]:
    from pipeline.config import lenient, quoted

    sweeping = bool({"-m", "--multirun"} & set(given))
    flags, overrides = [], []
    for index, argument in enumerate(given):
        key, is_override, value = argument.partition("=")
        text = _TEXT.fullmatch(argument)
        if argument.startswith("-") or (not is_override and index and given[index - 1].startswith("-")):
            flags.append(argument)
        elif key.lstrip("+") in _ADDRESSES and is_override:
            address = "" if value == "null" else value.strip("'\"")
            os.environ[_ADDRESSES[key.lstrip("+")]] = address
            if key.endswith("executor.address") and not any(other.startswith("executor=") for other in given):
                overrides.append("executor=dask")
        elif text and value != "null" and not _is_quoted(value) and not (sweeping and "," in value):
            overrides.append(f"{key}={quoted(value)}")
        else:
            overrides.append(lenient(argument))
    for variable in _ADDRESSES.values():
        addresses.guard(os.environ.get(variable))
    return overrides + flags  # argparse takes overrides in one stretch only


def _is_quoted(value: str) -> bool:
    return len(value) > 1 and value[0] == value[-1] and value[0] in "'\""


def _prepare_interpreter() -> None:
    # Users' modules are found in the working folder, but a tasks.py there must not hide this project's.
    here = str(Path.cwd())
    if Path(here) != Path(__file__).resolve().parents[2]:
        sys.path[:] = [entry for entry in sys.path if entry not in ("", here)] + [here]
    # Workers need the GIL for moments between kernels; by default they would wait 5 ms for each.
    sys.setswitchinterval(2e-4)
    # Imports make millions of objects and no garbage.
    gc.set_threshold(200_000, 20, 100)
    if not sys.warnoptions:
        warnings.showwarning = _show_unless_from_a_library
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]


def _show_unless_from_a_library(message: Any, category: Any, filename: str, lineno: int, *_: Any, **__: Any) -> None:
    """Filters would not do: libraries reset them from other threads. `python -W default` shows everything."""
    if not re.search(r"(site|dist)-packages", filename):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))


def _interrupted(_signal: int, _frame: FrameType | None) -> NoReturn:
    """Everything stored survives a kill, so there is nothing to wait for, in compiled code or elsewhere."""
    os.write(2, b"\nInterrupted. Finished work is kept: run the same command to go on.\n")
    os._exit(INTERRUPTED)


def _fail(message: str) -> NoReturn:
    print("error:", addresses.scrub(" ".join(message.splitlines())), file=sys.stderr)
    _exit(BAD_INPUT)


def _exit(code: int) -> NoReturn:
    """Workers may still be inside a kernel, and unloading the libraries would take most of a second."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            continue
    os._exit(code)
