"""`python -m pipeline.history`: list the results in a store, such as its comparisons and studies.

The imports are inside `command` on purpose, so that `--help` does not wait for them.
"""

from typing import Annotated, Any, Literal

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    """Print the newest results of each kind, three lines for each: date and name, what was run, and the outcome."""
    from pydantic import Field

    from pipeline.config.parsing import parse
    from pipeline.storage.store import locate_store
    from pipeline.tracking import listing
    from pipeline.tracking.reading import open_reader

    kind_type: Any = Literal["summary", "comparison", "study", "run", "night"] | None
    limit_type: Any = Annotated[int, Field(gt=0)] | None
    only_kind = parse(kind_type, config["kind"], "kind")
    # From the command line, the name comes in a dict: see `for_hydra`.
    only_task = config["task"].get("name") if isinstance(config["task"], dict) else config["task"]
    limit = parse(limit_type, config["newest"], "newest")

    with open_reader(locate_store(config["store"]), config["tracking_uri"]) as reader:
        entries = listing.list_results(reader)
    if only_task is not None:
        entries = [entry for entry in entries if str(only_task) in entry.tasks]

    kinds = [only_kind] if only_kind else listing.KINDS[::-1]  # verdicts come last, where they stay in sight
    lines = []
    for kind in kinds:
        # The studies inside a comparison are listed only when a kind is asked for.
        recent, older_count = listing.newest_results(entries, kind, limit, with_parts=bool(only_kind))
        if older_count:
            lines.append(f"({older_count} older results are not shown; newest=null lists all)")
        for entry in recent:
            lines += [f"{entry.date:%Y-%m-%d %H:%M}  {entry.name}", f"  {entry.title_line}", f"  {entry.outcome_line}"]
        if recent:
            lines.append("")
    if lines:
        print(*lines, 'In Python, pipeline.api.load("NAME") opens a result by the name after its date.', sep="\n")
    else:
        print(f"There are no matching results in {reader.location}.")


if __name__ == "__main__":
    main("history", command, records=False)
