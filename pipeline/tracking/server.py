"""The MLflow UI, served by this process on loopback.

`mlflow ui` starts a supervisor, four workers and a job runner, each of which imports MLflow again. One reader
needs none of them, and a server that is this process cannot outlive it.
"""

import importlib
import os
import socket
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tasks.errors import InputError

HOST = "127.0.0.1"
# Two changes to MLflow's pages as they are served: (files, old text, new text). Neither is needed to run.
_AMENDMENTS = (
    # A first visit opens a chat panel over a third of the window, unless the page believes it already has.
    (
        "index.html",
        "</head>",
        "<script>localStorage['mlflow.assistant.fab.autoOpenedOnFirstLoad_v1'] = 'true'</script></head>",
    ),
    # Fixed-point labels read "0" for everything under 0.000001, which is half of a gap's axis.
    ("static/js/*.chunk.js", 'tickformat:"f"', 'tickformat:"~g"'),
)


def listen(port: int) -> socket.socket:
    """Take the port before anything slow happens. Port 0 is any free one."""
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot use port {port} ({reason}); set port= to another, or to 0 for any") from None


def serve(tracking_uri: str, artifacts: str, listener: socket.socket, on_ready: Callable[[], None]) -> None:
    """Serve a database until a signal ends the process."""
    import uvicorn

    # MLflow's start-up hook only tidies up after its assistant, which is no business of a viewer.
    config = uvicorn.Config(
        _application(tracking_uri, artifacts),
        lifespan="off",
        log_level="critical",
        timeout_graceful_shutdown=2,
    )
    on_ready()
    uvicorn.Server(config).run([listener])


def _application(tracking_uri: str, artifacts: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from mlflow.server import app as pages
        from mlflow.server.constants import ARTIFACT_ROOT_ENV_VAR, BACKEND_STORE_URI_ENV_VAR
        from mlflow.server.fastapi_app import app
    os.environ[BACKEND_STORE_URI_ENV_VAR] = tracking_uri
    os.environ[ARTIFACT_ROOT_ENV_VAR] = artifacts
    _settle_optional_import("mlflow.server.auth")
    app.router.routes[:0] = _amended_routes(Path(str(pages.static_folder)))
    return app


def _amended_routes(folder: Path) -> Iterator[Any]:
    from starlette.routing import Route

    for pattern, old, new in _AMENDMENTS:
        for file in folder.glob(pattern):
            content = file.read_bytes()
            if old.encode() in content:
                is_page = file.suffix == ".html"
                yield Route(
                    "/" if is_page else f"/static-files/{file.relative_to(folder).as_posix()}",
                    _replying(
                        content.replace(old.encode(), new.encode()),
                        "text/html" if is_page else "text/javascript",
                    ),
                )


def _replying(content: bytes, media_type: str) -> Callable[[Any], Any]:
    from starlette.responses import Response

    return lambda _request: Response(content, media_type=media_type)


def _settle_optional_import(module: str) -> None:
    """MLflow retries a failing import in every search, and other requests trip over the half-made module."""
    try:
        importlib.import_module(module)
    except ImportError:
        sys.modules[module] = None  # type: ignore[assignment]
