"""`python -m pipeline.paper`: run the experiments of Allen-Zhu and Hazan (2016), and say which of their claims hold.

The imports are inside `command` on purpose, so that `--help` and a mistyped key do not wait for the slow ones.
"""

from typing import Any

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    """Run the paper's experiments, write their report, and print each claim with its verdict."""
    from pipeline.experiments.paper.options import parse_options

    options = parse_options(config)

    from pipeline.cli.session import session_for
    from pipeline.experiments.paper.run import reproduce
    from pipeline.report.terminal import align_columns, wrap_text

    with session_for(config) as session:
        claims, report_path = reproduce(session, options)

    rows = []
    for claim in claims:
        rows.append([claim.standing, claim.claim])
        notes = [claim.number] if claim.number else []  # `number` is the key measurement, as text
        notes += [f"judged {caveat}" for caveat in claim.caveats]
        if notes:
            rows.append(["", f"  {'; '.join(notes)}"])
    print(*align_columns(rows), "", *wrap_text(options.basis), "", sep="\n")
    print(f"Record: {session.recorder.location}\nReport: {report_path}")


if __name__ == "__main__":
    main("paper", command)
