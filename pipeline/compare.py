"""`python -m pipeline.compare`: which optimizer is best on a task, by how much, and how sure that is."""

from typing import Any

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    from hydra.core.hydra_config import HydraConfig

    from pipeline.config.comparison import study_specs, task_configs
    from pipeline.config.parsing import parse

    specs_by_task = [study_specs(each) for each in task_configs(config, HydraConfig.get().overrides.task)]

    from pipeline.report.terminal import table
    from pipeline.workflows.comparing import CompareOptions, compare_and_report
    from pipeline.workflows.session import Session, parse_session

    options = parse(CompareOptions, {"seeds": config["seeds"], "level": config["level"]})
    with Session(parse_session(config)) as session:
        problems = [session.load(specs[0].run.task) for specs in specs_by_task]
        comparisons, page = compare_and_report(session, problems, specs_by_task, options)
    print("\n\n".join(map(table, comparisons)))
    print(f"\nRecord: {session.tracking.location}\nReport: {page}")


if __name__ == "__main__":
    main("compare", command)
