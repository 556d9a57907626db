"""`python -m pipeline.replay`: repeat a recorded run, and check that it gives the recorded curves.

The imports are inside `command` on purpose, so that `--help` and a mistyped key do not wait for the slow ones.
"""

from typing import Any

from pipeline.cli.application import CHECK_FAILED, main


def command(config: dict[str, Any]) -> int:
    """Replay the run that the config names, print how it compares with its record, and return 1 if it differs."""
    from pipeline.config.parsing import parse
    from tasks.errors import InputError

    if config["run"] is None:
        raise InputError("name the run to replay: run=ID, from result.json or the MLflow UI")
    trust_code = parse(bool, config["trust_code"], "trust_code")
    device = parse(str, config["device"], "device") if config["device"] is not None else None

    import dataclasses
    from pathlib import Path

    from pipeline.storage.store import FORMAT, locate_store, write_json
    from pipeline.workflows.replaying import replay

    store = locate_store(config["store"])
    outcome = replay(store, config["tracking_uri"], str(config["run"]), config["data_dir"], trust_code, device)
    if config["out"]:
        result = {"format": FORMAT, "exact": outcome.is_exact} | dataclasses.asdict(outcome)
        write_json(Path(config["out"]).expanduser() / "result.json", result)

    if outcome.problems:
        print(f"Run {outcome.run_id} differs from its record:", *outcome.problems, sep="\n  ")
    elif not outcome.is_exact:
        difference = (
            f"the largest difference in its {outcome.points} evaluation points is {outcome.largest_difference:.3g}"
        )
        print(f"Run {outcome.run_id} replays to rounding: {difference}.")
    else:
        print(f"Run {outcome.run_id} replays exactly: all {outcome.points} evaluation points are identical.")
    if outcome.changes:
        print("Changed since it was recorded:", *outcome.changes, sep="\n  ")
    elif outcome.problems and outcome.points:
        print("The processor and the library versions are the same as when it was recorded.")
    return CHECK_FAILED if outcome.problems else 0


if __name__ == "__main__":
    main("replay", command, records=False)
