"""`python -m pipeline.history`: what a store holds."""

from typing import Annotated, Any, Literal

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    from pydantic import Field

    from pipeline.config.parsing import parse
    from pipeline.storage.store import locate_store
    from pipeline.tracking import listing
    from pipeline.tracking.reading import reading

    kinds: Any = Literal["comparison", "study", "run", "night"] | None
    counts: Any = Annotated[int, Field(gt=0)] | None
    kind = parse(kinds, config["kind"], "kind")
    most = parse(counts, config["newest"], "newest")
    with reading(locate_store(config["store"]), config["tracking_uri"]) as reader:
        found = [each for each in listing.results(reader) if config["task"] is None or each.task == str(config["task"])]
    lines = []
    for each_kind in [kind] if kind else listing.KINDS[::-1]:  # comparisons come last, where they stay in sight
        shown, older = listing.newest(found, each_kind, most, with_parts=bool(kind))
        if older:
            lines.append(f"({older} older; newest=null lists all)")
        for each in shown:
            lines += [f"{each.date:%Y-%m-%d %H:%M}  {each.name}", f"  {each.what}", f"  {each.how_it_ended}"]
        if shown:
            lines.append("")
    hint = 'In Python, pipeline.api.load("NAME") opens one.' if lines else f"Nothing like that is in {reader.location}."
    print(*lines, hint, sep="\n")


if __name__ == "__main__":
    main("history", command, records=False)
