"""`python -m pipeline.nightly`: the regression sweep."""

from typing import Any

from pipeline.cli.application import CHECK_FAILED, main


def command(config: dict[str, Any]) -> int:
    from pipeline.experiments.nightly.suite import parse_options

    options = parse_options(config)

    from pipeline.cli.session import session_for
    from pipeline.experiments.nightly.night import run_night

    with session_for(config) as session:
        night, report = run_night(session, options)
    for check in night.having("improvement") + night.having("regression"):
        print(f"{check.outcome.capitalize()}: {check.sentence}")
        if check.outcome == "regression":
            print(f"  {check.command}")
    print(f"{night.headline}\nRecord: {session.recorder.location}\nReport: {report}")
    return CHECK_FAILED if night.having("regression") else 0


if __name__ == "__main__":
    main("nightly", command)
