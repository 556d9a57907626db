"""`python -m pipeline.compare`: find which optimizer is best on a task, by how much, and how sure that is.

The imports are inside `command` on purpose. Most take seconds, so they wait until `main` has started the process that
imports MLflow beside them, and until the config has been checked. `--help` and a mistyped key then answer quickly.
"""

import shlex
from typing import TYPE_CHECKING, Any

from pipeline.cli.application import main

if TYPE_CHECKING:
    from pipeline.config.several_budgets import BudgetsSpec


def command(config: dict[str, Any]) -> None:
    """Run the comparison that Hydra's config describes, write its report and print the verdict."""
    from hydra.core.hydra_config import HydraConfig

    from pipeline.config.comparison import parse_options, study_specs
    from pipeline.config.composition import compose
    from pipeline.config.several_budgets import parse_budgets
    from pipeline.config.several_tasks import task_configs

    # 1. Check the config, and expand it to one study for each task and optimizer. Bad input ends the command here.
    overrides = HydraConfig.get().overrides.task
    if at_budgets := parse_budgets(config, lambda further: compose("compare", [*overrides, *further])):
        _compare_at_budgets(config, at_budgets)
        return
    configs = task_configs(config, overrides)
    specs_by_task = [study_specs(task_config) for task_config in configs]
    options_by_task = [parse_options(task_config) for task_config in configs]

    from pipeline.cli import summary
    from pipeline.cli.session import session_for
    from pipeline.report import terminal
    from pipeline.report.failures import why_comparison_failed
    from pipeline.workflows.planning import load_and_plan
    from pipeline.workflows.publishing import compare_and_report
    from tasks.errors import InputError

    summary.print_criterion_warning(*configs)
    command_line = shlex.split(summary.current_command("compare"))  # the report says how to repeat it
    with session_for(config) as session:  # it holds the workers and the connection to MLflow
        # 2. Load each task's data, and plan the same number of tunings and trials for every optimizer.
        plans = [
            load_and_plan(session.load, specs, options)
            for specs, options in zip(specs_by_task, options_by_task, strict=True)
        ]
        # 3. Tune, run the selected hyperparameters on fresh seeds, test the differences, and write the report.
        comparisons, report_path = compare_and_report(session, plans, command_line)

    # 4. Print each task's table and verdict, and for several tasks the overall verdict.
    print("\n\n".join(terminal.format_comparison(comparison) for comparison in comparisons))
    if len(comparisons) > 1:
        print(f"\n{terminal.format_summary(comparisons)}")
    print(f"\nRecord: {session.recorder.location}\nReport: {report_path}")
    for comparison in comparisons:
        if failure := why_comparison_failed(comparison):
            raise InputError(failure)


def _compare_at_budgets(config: dict[str, Any], spec: "BudgetsSpec") -> None:
    """Run a comparison at each budget, and print the verdict over all of them."""
    from pipeline.cli import summary
    from pipeline.cli.session import session_for
    from pipeline.report.budget_outputs import format_budget_summary
    from pipeline.workflows.budgets import compare_at_budgets
    from tasks.errors import InputError

    summary.print_criterion_warning(config)
    command_line = shlex.split(summary.current_command("compare"))
    with session_for(config) as session:
        outcome = compare_at_budgets(session, session.load, spec, command_line)
    print(format_budget_summary(outcome.summary))
    print(f"\nRecord: {session.recorder.location}\nReport: {outcome.page}")
    if outcome.failure:
        raise InputError(outcome.failure)


if __name__ == "__main__":
    main("compare", command)
