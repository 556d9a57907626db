"""The work of `python -m pipeline.ui`: printing a link to each result, and serving the MLflow UI."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import Field

from pipeline.storage import addresses
from pipeline.storage.store import locate_store
from pipeline.tracking import dashboard, database, listing, relocation, server
from pipeline.tracking.connecting import checked_uri, describe_location, explain_failures
from pipeline.tracking.open_runs import OpenRuns
from pipeline.tracking.reading import open_reader
from pipeline.tracking.run_client import RunClient
from pipeline.tracking.schema import KIND
from tasks.options.checking import checked_dataclass

# By kind, how many of the newest are listed. Verdicts come last, where they stay in sight, and all are listed.
_MOST_LISTED = {"night": 7, "run": 5, "study": 24, "comparison": None, "summary": None}
_MOVED_NOTE = (
    "This store has moved, so a copy of its database is shown, and edits made here are not kept. "
    "Any command that records brings the store itself up to date."
)


@checked_dataclass
class ViewOptions:
    """The config of `python -m pipeline.ui`."""

    store: str
    tracking_uri: str | None
    port: Annotated[int, Field(ge=0, le=65535)]  # 0 is any free one


class _IndexLine(NamedTuple):
    """A line of the printed index of results."""

    text: str
    path: str = ""  # of a page of the UI, whose address is printed after the text


def view(options: ViewOptions, say: Callable[[str], None]) -> None:
    """Print links to the recorded results with `say`, and serve the MLflow UI until the process is interrupted.

    If the results are on an MLflow server, the links lead there and nothing is served.
    """
    store, tracking_uri = database.resolve_destination(locate_store(options.store), options.tracking_uri)
    # A command lists its RUNNING runs in a file, which is left behind if the command is killed.
    if OpenRuns(store, describe_location(store, tracking_uri)).any_listed:
        with explain_failures(describe_location(store, tracking_uri)):
            RunClient(store, tracking_uri)  # creating a client marks the runs of dead commands as KILLED
    index = _build_index(store, tracking_uri)
    if tracking_uri and tracking_uri.startswith(("http://", "https://")):
        address = addresses.redact(tracking_uri).rstrip("/")
        say(f"{_format_index(index, address)}\nMLflow is already running at {address}")
        return
    with server.listen(options.port) as listener:
        address = f"http://{server.HOST}:{listener.getsockname()[1]}"
        text = _format_index(index, address)
        if tracking_uri:
            served_uri = checked_uri(tracking_uri)
        else:
            served_file = relocation.database_for_viewing(store)
            served_uri = database.sqlite_uri(served_file)
            if served_file.parent != store:
                text += f"\n{_MOVED_NOTE}"
        text += f"\nMLflow is at {address} until Ctrl-C."
        server.serve(served_uri, database.artifact_root(store), listener, lambda: say(text))


def _format_index(index: list[_IndexLine], address: str) -> str:
    """Return the index as text, with its links leading to the UI at `address`."""
    return "\n".join(f"{line.text}{address}/{line.path}" if line.path else line.text for line in index)


def _build_index(store: Path, tracking_uri: str | None) -> list[_IndexLine]:
    """Return the lines that the `ui` command prints: the newest results of each kind, with links to their pages.

    A study counts as new when trials are added to it.
    """
    with open_reader(store, tracking_uri) as reader:
        listed = listing.list_results(reader)
        saved_views = reader.views()
        # A trend is the MLflow run that charts one suite's nightly sweeps over time.
        trends = reader.runs_with_tag(KIND, "trend")
    lines = []
    for kind, most in _MOST_LISTED.items():
        shown, older_count = listing.newest_results(listed, kind, most)
        list_key = dashboard.LIST_KEYS[kind]
        if shown:
            title = dashboard.LIST_TITLES[kind]
            heading = f"Newest {title}:" if older_count else f"{title.capitalize()}:"
            lines.append(_IndexLine(heading))
        lines += [_result_line(result) for result in shown]
        if kind == "night":
            for trend in trends:
                trend_path = dashboard.chart_path(trend.experiment_id, trend.run_id)
                lines.append(_IndexLine(f"  The {trend.name}\n    ", trend_path))
        if shown:
            experiment_ids = sorted(experiment_id for experiment_id, key in saved_views if key == list_key)
            if experiment_ids:
                lines.append(_IndexLine("  All of them: ", dashboard.list_path(experiment_ids, kind)))
            lines.append(_IndexLine(""))
    if not any(result.kind == "comparison" for result in listed):
        lines.append(_IndexLine("There is no comparison yet."))
    return lines


def _result_line(result: listing.ListedResult) -> _IndexLine:
    """Return a result's date, title and outcome, with a link to its chart if it has one and else to its run."""
    make_path = dashboard.chart_path if result.has_view else dashboard.run_path
    text = f"  {result.date:%Y-%m-%d %H:%M}  {result.title_line} → {result.outcome_line}\n    "
    return _IndexLine(text, make_path(result.record.experiment_id, result.record.run_id))
