"""`python -m pipeline.tune`: search one optimizer's hyperparameters with Optuna, and record every trial in MLflow.

The imports are inside `command` on purpose. Most take seconds, so they wait until `main` has started the process that
imports MLflow beside them, and until the config has been checked. `--help` and a mistyped key then answer quickly.
"""

import functools
from typing import Any

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    """Run the study that Hydra's config describes, write its report and result.json, and print a summary."""
    from pipeline.config.reporting import wants_page
    from pipeline.config.specs import parse_study

    # 1. Check the config. Bad input ends the command here, before anything is written.
    spec = parse_study(config)
    has_page = wants_page(config)

    from pipeline.cli import summary
    from pipeline.cli.session import session_for
    from pipeline.report.failures import why_tuning_failed
    from pipeline.storage.store import write_json
    from pipeline.workflows import results
    from pipeline.workflows.study_reports import ReportOptions
    from pipeline.workflows.tuning import tune_and_report
    from tasks.errors import InputError

    summary.print_criterion_warning(config)

    # 2. Load the data, run the trials, confirm the best ones on further seeds, test the winner on fresh seeds, and
    #    write the report. The session holds the workers and the connection to MLflow.
    options = ReportOptions(has_page, train_command=functools.partial(summary.train_command, spec.run))
    with session_for(config) as session:
        problem = session.load(spec.run.task)
        tuning, report = tune_and_report(session, problem, spec, options)
    study = tuning.study

    # 3. Write result.json.
    warning = report.findings.warning
    result_path = session.out(session.study_folder(study.key)) / "result.json"
    write_json(result_path, results.tune_json(problem, spec, tuning, warning))

    # 4. Print the best trials and the selected hyperparameters.
    if tuning.recommended is None or study.best is None:
        summary.print_trials(problem, spec, tuning)
        summary.print_report_path(report.page.path)
        raise InputError(f"{why_tuning_failed(tuning)} The trials are listed in {result_path}")
    summary.print_warning(warning)
    summary.print_trials(problem, spec, tuning)
    summary.print_selection(problem, spec, tuning, tuning.recommended)
    summary.print_importances(report.findings)
    print(f"Record: run {study.best.run_id} in {session.recorder.location}\nResult: {result_path}")
    summary.print_report_path(report.page.path)


if __name__ == "__main__":
    main("tune", command)
