"""`python -m pipeline.compare`: which optimizer is best on a task, by how much, and how sure that is."""

from typing import Any

from pipeline.shell.command import main


def command(config: dict[str, Any]) -> None:
    from hydra.core.hydra_config import HydraConfig

    from pipeline import lineup
    from pipeline.specs import parse

    lineups = [lineup.study_specs(each) for each in lineup.task_configs(config, HydraConfig.get().overrides.task)]

    from pipeline.report.terminal import table
    from pipeline.workflows.comparing import CompareOptions, compare_and_report
    from pipeline.workflows.session import Session, parse_session

    options = parse(CompareOptions, {"seeds": config["seeds"], "level": config["level"]})
    with Session(parse_session(config)) as session:
        problems = [session.load(specs[0].run.task) for specs in lineups]
        comparisons, page = compare_and_report(session, problems, lineups, options)
    print("\n\n".join(map(table, comparisons)))
    print(f"\nRecord: {session.recorder.location}\nReport: {page}")


if __name__ == "__main__":
    main("compare", command)
