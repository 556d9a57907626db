"""`python -m pipeline.compare`: which optimizer is best on a task, by how much, and how sure that is."""

import shlex
from typing import Any

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    from hydra.core.hydra_config import HydraConfig

    from pipeline.config.comparison import parse_options, study_specs
    from pipeline.config.several_tasks import task_configs

    configs = task_configs(config, HydraConfig.get().overrides.task)
    specs_by_task = list(map(study_specs, configs))
    options = list(map(parse_options, configs))

    from pipeline.cli import summary
    from pipeline.cli.session import session_for
    from pipeline.report import terminal
    from pipeline.workflows.planning import plan_comparison
    from pipeline.workflows.publishing import compare_and_report

    typed = shlex.split(summary.same_command("compare"))
    with session_for(config) as session:
        problems = [session.load(specs[0].run.task) for specs in specs_by_task]
        plans = list(map(plan_comparison, problems, specs_by_task, options))
        comparisons, page = compare_and_report(session, plans, typed)
    print(*map(terminal.table, comparisons), sep="\n\n")
    if len(comparisons) > 1:
        print(f"\n{terminal.across_tasks(comparisons)}")
    print(f"\nRecord: {session.recorder.location}\nReport: {page}")


if __name__ == "__main__":
    main("compare", command)
