"""`python -m pipeline.compare`: which optimizer is best on a task, by how much, and how sure that is."""

import shlex
from typing import Any

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    from hydra.core.hydra_config import HydraConfig

    from pipeline.config.comparison import parse_options, study_specs, task_configs

    specs_by_task = [study_specs(each) for each in task_configs(config, HydraConfig.get().overrides.task)]
    options = parse_options(config)

    from pipeline.cli import summary
    from pipeline.cli.session import session_for
    from pipeline.report.terminal import table
    from pipeline.workflows.publishing import compare_and_report

    typed = shlex.split(summary.same_command("compare"))
    with session_for(config) as session:
        problems = [session.load(specs[0].run.task) for specs in specs_by_task]
        comparisons, page = compare_and_report(session, problems, specs_by_task, options, typed)
    print("\n\n".join(map(table, comparisons)))
    print(f"\nRecord: {session.recorder.location}\nReport: {page}")


if __name__ == "__main__":
    main("compare", command)
