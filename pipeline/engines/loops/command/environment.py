"""The environment variables of a user's program."""

import os
from collections.abc import Sequence
from pathlib import Path

from pipeline.engines.loops.active_run import MLFLOW_VARIABLES, TRIAL_RUN_VARIABLE
from pipeline.engines.loops.attempt import Attempt
from tasks.errors import InputError

_INJECTED = str(Path(__file__).with_name("injected"))


def program_environment(device: str, attempt: Attempt) -> dict[str, str]:
    """Return this process's environment, with what a program needs to run as one trial on this device."""
    outer_run = (*MLFLOW_VARIABLES, TRIAL_RUN_VARIABLE)
    variables = {name: value for name, value in os.environ.items() if name not in outer_run}
    variables["PYTHONUNBUFFERED"] = "1"
    variables["PYTHONPATH"] = _with_injected(variables.get("PYTHONPATH", ""))
    variables["TERM"] = "dumb"  # asks for output that does not move the cursor
    variables.setdefault("OMP_NUM_THREADS", "1")  # as for any loop, since there is a worker for each core
    if gpu := visible_gpu(device, variables.get("CUDA_VISIBLE_DEVICES")):
        variables["CUDA_VISIBLE_DEVICES"] = gpu
    if attempt.tracking_uri:
        variables["MLFLOW_TRACKING_URI"] = attempt.tracking_uri
        variables["MLFLOW_RUN_ID"] = variables[TRIAL_RUN_VARIABLE] = attempt.run_id
    else:
        variables["MLFLOW_TRACKING_URI"] = f"sqlite:///{attempt.new_temporary_folder() / 'mlflow.db'}"
    return variables


def visible_gpu(device: str, already_visible: str | None) -> str | None:
    """Return the CUDA_VISIBLE_DEVICES that leaves a program only this device, or None if `device` names no one GPU.

    CUDA counts the GPUs that are `already_visible`, so cuda:1 is GPU 7 if that variable was "4,7".
    """
    kind, _, index = device.partition(":")
    if kind != "cuda" or not index:
        return None
    if not index.isdecimal():
        raise InputError(f"device={device} is not a GPU; write its index, as in cuda:0")
    if already_visible is None:
        return index
    gpus = [gpu.strip() for gpu in already_visible.split(",") if gpu.strip()]
    if int(index) >= len(gpus):
        raise InputError(f"device={device} is not among the GPUs in CUDA_VISIBLE_DEVICES={already_visible}")
    return gpus[int(index)]


def keep_injected_modules(arguments: Sequence[str]) -> list[str]:
    """Return the arguments, with `injected/` added to a PYTHONPATH that they set, as in `env PYTHONPATH=src ...`."""
    if Path(arguments[0]).name != "env":
        return list(arguments)
    prefix = "PYTHONPATH="
    return [
        prefix + _with_injected(word.removeprefix(prefix)) if word.startswith(prefix) else word for word in arguments
    ]


def _with_injected(python_path: str) -> str:
    return os.pathsep.join(filter(None, [_INJECTED, python_path]))
