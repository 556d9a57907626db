"""`python -m pipeline.paper`: the experiments of Allen-Zhu and Hazan (2016), and which of their claims hold."""

from typing import Any

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    from pipeline.experiments.paper.options import parse_options

    options = parse_options(config)

    from pipeline.cli.session import session_for
    from pipeline.experiments.paper.run import reproduce
    from pipeline.report.terminal import aligned, wrapped

    with session_for(config) as session:
        claims, report = reproduce(session, options)
    rows = []
    for claim in claims:
        notes = [*filter(None, [claim.number]), *(f"judged {caveat}" for caveat in claim.caveats)]
        rows += [[claim.standing, claim.claim], *([["", f"  {'; '.join(notes)}"]] if notes else [])]
    print(*aligned(rows), "", *wrapped(options.basis), "", sep="\n")
    print(f"Record: {session.recorder.location}\nReport: {report}")


if __name__ == "__main__":
    main("paper", command)
