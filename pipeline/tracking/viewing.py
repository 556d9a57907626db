"""List a store's saved views, and serve it unless it has a server already."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from pydantic import Field

from pipeline.storage import addresses
from pipeline.storage.store import locate_store
from pipeline.tracking import database, relocation, server
from pipeline.tracking.client import Client
from pipeline.tracking.connecting import failures_explained, location, usable
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass

_MOST_STUDIES = 6
_MOVED = (
    "This store has moved, so a copy of its database is shown, and edits made here are not kept. "
    "Any command that records brings the store itself up to date."
)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # a terminal would obey these


@checked_dataclass
class ViewOptions:
    store: str
    tracking_uri: str | None
    port: Annotated[int, Field(ge=0, le=65535)]


def view(options: ViewOptions, say: Callable[[str], None]) -> None:
    store, uri = locate_store(options.store), options.tracking_uri
    if home := database.store_of(uri):
        store, uri = home, None
    if uri and uri.startswith(("http://", "https://")):
        address = addresses.public(uri).rstrip("/")
        say(f"{_listing(store, uri, address)}\nMLflow is already running at {address}")
        return
    if not uri and not (store / "mlflow.db").is_file():
        raise InputError(f"nothing is recorded in {store}; run python -m pipeline.compare first, or set store=")
    with server.listen(options.port) as listener:
        address = f"http://{server.HOST}:{listener.getsockname()[1]}"
        listing = _listing(store, uri, address)
        served = None if uri else relocation.for_viewing(store)
        if served and served.parent != store:
            listing += f"\n{_MOVED}"
        server.serve(
            database.uri(served) if served else usable(str(uri)),
            database.artifact_root(store),
            listener,
            lambda: say(f"{listing}\nMLflow is at {address} until Ctrl-C."),
        )


def _listing(store: Path, uri: str | None, address: str) -> str:
    """Comparisons come last, where they stay in sight."""
    from pipeline.tracking.links import links

    with failures_explained(location(store, uri)):
        mlflow = Client(store, uri, only_reads=True).mlflow
        studies, comparisons = links(mlflow, "study"), links(mlflow, "comparison")
    lines = []
    for heading, found in (("Newest studies:", studies[-_MOST_STUDIES:]), ("Comparisons:", comparisons)):
        if found:
            lines += [
                heading,
                *(f"  {_CONTROL.sub(' ', link.label)}\n    {address}{link.path}" for link in found),
                "",
            ]
    return "\n".join(lines if comparisons else [*lines, "There is no comparison yet."])
