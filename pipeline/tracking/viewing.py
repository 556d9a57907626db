"""List a store's saved views, and serve it unless it has a server already."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from pydantic import Field

from pipeline.storage import addresses
from pipeline.storage.store import locate_store
from pipeline.tracking import dashboard, database, listing, relocation, server
from pipeline.tracking.connecting import usable
from pipeline.tracking.reading import reading
from pipeline.tracking.schema import KIND
from tasks.options.checking import checked_dataclass

_Line = tuple[str, str]  # words, and the path of a page to follow them
_MOST_STUDIES = 24
_MOST_NIGHTS = 7
_MOVED = (
    "This store has moved, so a copy of its database is shown, and edits made here are not kept. "
    "Any command that records brings the store itself up to date."
)


@checked_dataclass
class ViewOptions:
    store: str
    tracking_uri: str | None
    port: Annotated[int, Field(ge=0, le=65535)]


def view(options: ViewOptions, say: Callable[[str], None]) -> None:
    store, uri = database.located(locate_store(options.store), options.tracking_uri)
    listed = _listing(store, uri)
    if uri and uri.startswith(("http://", "https://")):
        address = addresses.public(uri).rstrip("/")
        say(f"{_text(listed, address)}\nMLflow is already running at {address}")
        return
    with server.listen(options.port) as listener:
        address = f"http://{server.HOST}:{listener.getsockname()[1]}"
        lines = _text(listed, address)
        served = None if uri else relocation.for_viewing(store)
        if served and served.parent != store:
            lines += f"\n{_MOVED}"
        server.serve(
            database.uri(served) if served else usable(str(uri)),
            database.artifact_root(store),
            listener,
            lambda: say(f"{lines}\nMLflow is at {address} until Ctrl-C."),
        )


def _text(listed: list[_Line], address: str) -> str:
    return "\n".join(words + (path and f"{address}/{path}") for words, path in listed)


def _listing(store: Path, uri: str | None) -> list[_Line]:
    """Comparisons come last, where they stay in sight. A study counts as new when it is extended."""
    with reading(store, uri) as reader:
        found = listing.results(reader, dashboard.LISTS)
        views = reader.views()
        trends = reader.tagged(KIND, "trend")
    lines: list[_Line] = []
    for kind, most in (("night", _MOST_NIGHTS), ("study", _MOST_STUDIES), ("comparison", None)):
        shown, older = listing.newest(found, kind, most)
        if shown:
            lines.append((f"{'Newest ' if older else ''}{dashboard.LISTS[kind]}:".capitalize(), ""))
        for each in shown:
            path = dashboard.chart_path if each.has_view else dashboard.run_path
            words = f"  {each.date:%Y-%m-%d %H:%M}  {each.what} → {each.how_it_ended}\n    "
            lines.append((words, path(each.record.experiment_id, each.record.run_id)))
        for trend in trends if kind == "night" else ():
            lines.append((f"  The {trend.name}\n    ", dashboard.chart_path(trend.experiment_id, trend.run_id)))
        if shown and (ids := sorted(experiment for experiment, key in views if key == dashboard.LISTS[kind])):
            lines.append(("  All of them: ", dashboard.list_path(ids, kind)))
        if shown:
            lines.append(("", ""))
    return lines if any(each.kind == "comparison" for each in found) else [*lines, ("There is no comparison yet.", "")]
