"""The MLflow UI, served by this process on loopback.

`mlflow ui` starts a supervisor, four workers and a job runner, each of which imports MLflow again. One reader
needs none of them, and a server that is this process cannot outlive it.
"""

import importlib
import os
import re
import socket
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tasks.errors import InputError

HOST = "127.0.0.1"
# Changes to MLflow's pages as they are served: (glob pattern, regular expression, new text). None is needed to run.
_PAGE_PATCHES = (
    # A first visit opens a chat panel over a third of the window, unless the page believes it already has.
    (
        "index.html",
        "</head>",
        "<script>localStorage['mlflow.assistant.fab.autoOpenedOnFirstLoad_v1'] = 'true'</script></head>",
    ),
    # Fixed-point labels read "0" for everything under 0.000001, which is half of a gap's axis.
    ("static/js/*.chunk.js", 'tickformat:"f"', 'tickformat:"~g"'),
    # The colour scale of parallel coordinates ends in near-black and in dark red, and the best trials are at an end.
    # Its middle part can be seen in both themes.
    (
        "static/js/*.chunk.js",
        r"Math\.max\(0,Math\.min\(1,\w+\)\);return`rgb\(",
        r".12+.73*\g<0>",
    ),
)


def listen(port: int) -> socket.socket:
    """Return a socket that listens on this loopback port, or on any free one for port 0.

    It is separate from `serve`, so that a busy port is reported before anything slow happens.
    """
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot use port {port} ({reason}); set port= to another, or to 0 for any") from None


def serve(tracking_uri: str, artifact_root: str, listener: socket.socket, on_ready: Callable[[], None]) -> None:
    """Serve the MLflow UI for a database on `listener`, until a signal ends the process.

    `on_ready` is called after MLflow's slow import, just before requests are answered.
    """
    import uvicorn

    # MLflow's start-up hook only tidies up after its assistant, which is not used here, so lifespan is off.
    config = uvicorn.Config(
        _build_application(tracking_uri, artifact_root),
        lifespan="off",
        log_level="critical",
        timeout_graceful_shutdown=2,
    )
    on_ready()
    uvicorn.Server(config).run([listener])


def _build_application(tracking_uri: str, artifact_root: str) -> Any:
    """Return MLflow's ASGI application for this database, with the patched pages in place of the originals."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from mlflow.server import app as flask_app
        from mlflow.server.constants import ARTIFACT_ROOT_ENV_VAR, BACKEND_STORE_URI_ENV_VAR
        from mlflow.server.fastapi_app import app
    os.environ[BACKEND_STORE_URI_ENV_VAR] = tracking_uri
    os.environ[ARTIFACT_ROOT_ENV_VAR] = artifact_root
    _import_or_block("mlflow.server.auth")
    app.router.routes[:0] = _patched_routes(Path(str(flask_app.static_folder)))  # ahead of MLflow's routes
    return app


def _patched_routes(folder: Path) -> Iterator[Any]:
    """Yield Starlette routes that serve edited copies of some of the MLflow UI's static files in `folder`.

    Each edit in `_PAGE_PATCHES` is a glob pattern, a regular expression to find and its replacement.
    """
    from starlette.routing import Route

    patched_files: dict[Path, bytes] = {}
    for pattern, old, new in _PAGE_PATCHES:
        for file in folder.glob(pattern):
            content, count = re.subn(old.encode(), new.encode(), patched_files.get(file) or file.read_bytes())
            if count:
                patched_files[file] = content
    for file, content in patched_files.items():
        if file.suffix == ".html":
            yield Route("/", _constant_endpoint(content, "text/html"))
        else:
            url_path = f"/static-files/{file.relative_to(folder).as_posix()}"
            yield Route(url_path, _constant_endpoint(content, "text/javascript"))


def _constant_endpoint(content: bytes, media_type: str) -> Callable[[Any], Any]:
    """Return a Starlette endpoint that answers every request with this content."""
    from starlette.responses import Response

    return lambda _request: Response(content, media_type=media_type)


def _import_or_block(module: str) -> None:
    """Import an optional module now, or if that fails, make every later import of it fail at once.

    MLflow would otherwise retry the failing import in every search request, and concurrent requests would fail on the
    partly imported module.
    """
    try:
        importlib.import_module(module)
    except ImportError:
        sys.modules[module] = None  # type: ignore[assignment]
