"""`python -m pipeline.tune`: one Optuna study, with every trajectory in MLflow."""

from typing import Any

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    from pipeline.config.specs import parse_study

    spec = parse_study(config)

    from pipeline.cli import summary
    from pipeline.cli.session import session_for
    from pipeline.storage.store import write_json
    from pipeline.workflows import advice, results
    from pipeline.workflows.tuning import tune
    from tasks.errors import InputError

    with session_for(config) as session:
        problem = session.load(spec.run.task)
        tuning = tune(session, problem, spec)
    study = tuning.study
    share = problem.data.largest_class_share
    warning = advice.warning_of(problem, tuning)
    path = session.out(session.study_folder(study.key)) / "result.json"
    write_json(path, results.header(problem, spec.run) | {"warning": warning} | results.of_tuning(tuning, share))
    summary.warn(warning)
    budget = spec.run.budget(problem)
    print(f"{study.optimizer} on {spec.run.task.name} ({problem.data.source}), {budget}")
    print(*summary.how_trained(problem, spec.run), *summary.study_lines(study, budget, share), sep="\n")
    if study.best is None or study.selection is None:
        or_failed = " or failed" if any(trial.trajectory.failure for trial in study.trials) else ""
        raise InputError(
            f"every trial diverged{or_failed}; lower optimizer.alpha or its range. They are listed in {path}"
        )
    print(f"Rerun:  {summary.train_command(spec.run, study.best.params)}\n")
    print("\n".join(summary.choice_lines(study.selection, tuning.reruns, spec.search, share)))
    print(f"Train:  {summary.train_command(spec.run, study.selection.params)}")
    print(f"{'Model: ' if tuning.model else 'Trial: '} run {study.trials[study.selection.number].run_id}\n")
    print(f"Record: run {study.best.run_id} in {session.recorder.location}\nResult: {path}")


if __name__ == "__main__":
    main("tune", command)
