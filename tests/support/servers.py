"""Real servers on loopback, started and ended by the tests."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

from tests.support.commands import ROOT


def free_port():
    """Return a loopback port that is free at the moment."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(ready, seconds=120):
    """Call `ready` until it returns a true value, and return that. Fail after so many seconds."""
    deadline = time.monotonic() + seconds
    while not (value := ready()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def has_ended(process):
    """Return whether a psutil process is gone or a zombie."""
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def is_listening(port):
    """Return whether anything accepts connections on a loopback port."""
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def running(*command, cwd, port=None, env=None, **options):
    """Start a command and yield its process, once it listens if a port is given. Kill its process group at the end."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | (env or {})
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(
        list(map(str, command)), cwd=cwd, env=environment, start_new_session=True, **quiet, **options
    )
    try:
        wait_until(lambda: port is None or is_listening(port) or process.poll() is not None)
        assert process.poll() is None
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def mlflow_server(folder, port):
    """Return a context in which an MLflow server runs on a loopback port, with its data in `folder`."""
    stores = (
        "--backend-store-uri",
        f"sqlite:///{folder}/mlflow.db",
        "--artifacts-destination",
        folder / "artifacts",
    )
    arguments = ("-m", "mlflow", "server", "--host", "127.0.0.1", "--port", port, "--workers", 1, *stores)
    quiet = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    return running(sys.executable, *arguments, cwd=folder, port=port, env=quiet)


@contextlib.contextmanager
def postgresql(password):
    """Run a new PostgreSQL cluster with the user `team`, and yield its port. Skip the test if none is installed."""
    installed = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    initdb = next(filter(None, installed), None)
    if initdb is None:
        pytest.skip("needs PostgreSQL's server, such as Debian's package postgresql")
    programs = Path(initdb).resolve().parent
    port = free_port()
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(password)
        if user:
            shutil.chown(folder, user)
        setup = [
            initdb,
            "-D",
            "data",
            "-U",
            "team",
            "--pwfile",
            "password",
            "-A",
            "scram-sha-256",
            "--no-sync",
        ]
        subprocess.run(setup, cwd=folder, user=user, check=True, capture_output=True)
        arguments = (programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", port, "-k", folder)
        with running(*arguments, cwd=folder, port=port, user=user) as server:
            wait_until(lambda: subprocess.call([programs / "pg_isready", "-q", "-h", folder, "-p", str(port)]) == 0)
            yield port
            server.send_signal(signal.SIGQUIT)
            server.wait()
