"""`python -m pipeline.nightly`: tune a suite of tasks and optimizers, and check the results against a baseline.

The imports are inside `command` on purpose, so that `--help` and a mistyped key do not wait for the slow ones.
"""

from typing import Any

from pipeline.cli.application import CHECK_FAILED, main


def command(config: dict[str, Any]) -> int:
    """Run the nightly sweep, print each improvement and regression, and return 1 if there is a regression."""
    from pipeline.experiments.nightly.suite import parse_options

    options = parse_options(config)

    from pipeline.cli.session import session_for
    from pipeline.experiments.nightly.sweep import run_sweep

    with session_for(config) as session:
        sweep, report_path = run_sweep(session, options)

    regressions = sweep.checks_with("regression")
    for check in sweep.checks_with("improvement") + regressions:
        print(f"{check.outcome.capitalize()}: {check.sentence}")
        if check.outcome == "regression":
            print(f"  {check.command}")
    print(f"{sweep.headline}\nRecord: {session.recorder.location}\nReport: {report_path}")
    return CHECK_FAILED if regressions else 0


if __name__ == "__main__":
    main("nightly", command)
