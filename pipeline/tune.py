"""`python -m pipeline.tune`: search one optimizer's hyperparameters with Optuna, and record every trial in MLflow.

The imports are inside `command` on purpose. Most take seconds, so they wait until `main` has started the process that
imports MLflow beside them, and until the config has been checked. `--help` and a mistyped key then answer quickly.
"""

from typing import Any

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    """Run the study that Hydra's config describes, write result.json and print a summary."""
    from pipeline.config.specs import parse_study

    # 1. Check the config. Bad input ends the command here, before anything is written.
    spec = parse_study(config)

    from pipeline.cli import summary
    from pipeline.cli.session import session_for
    from pipeline.report.failures import why_tuning_failed
    from pipeline.storage.store import write_json
    from pipeline.workflows import advice, results
    from pipeline.workflows.tuning import tune
    from tasks.errors import InputError

    summary.print_criterion_warning(config)

    # 2. Load the data, run the trials, confirm the best ones on further seeds, and test the winner on fresh seeds.
    #    The session holds the workers and the connection to MLflow.
    with session_for(config) as session:
        problem = session.load(spec.run.task)
        tuning = tune(session, problem, spec)
    study = tuning.study

    # 3. Write result.json.
    warning = advice.tuning_warning(problem, tuning)
    result_path = session.out(session.study_folder(study.key)) / "result.json"
    write_json(result_path, results.tune_json(problem, spec, tuning, warning))

    # 4. Print the best trials and the selected hyperparameters.
    if tuning.recommended is None or study.best is None:
        summary.print_trials(problem, spec, tuning)
        raise InputError(f"{why_tuning_failed(tuning)} The trials are listed in {result_path}")
    summary.print_warning(warning)
    summary.print_trials(problem, spec, tuning)
    summary.print_selection(problem, spec, tuning, tuning.recommended)
    print(f"Record: run {study.best.run_id} in {session.recorder.location}\nResult: {result_path}")


if __name__ == "__main__":
    main("tune", command)
