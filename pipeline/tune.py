"""`python -m pipeline.tune`: one Optuna study, with every trajectory in MLflow."""

from typing import Any

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    from pipeline.config.specs import parse_study

    spec = parse_study(config)

    from pipeline.cli import summary
    from pipeline.storage.store import write_json
    from pipeline.workflows import results
    from pipeline.workflows.session import Session, parse_session
    from pipeline.workflows.tuning import tune
    from tasks.errors import InputError

    with Session(parse_session(config)) as session:
        problem = session.load(spec.run.task)
        study = tune(session, problem, spec)
    path = session.out(session.study_folder(study.key)) / "result.json"
    write_json(path, results.header(problem) | results.of_study(study))
    print(f"{study.optimizer} on {spec.run.task.name} ({problem.data.source}), {spec.run.passes} passes")
    print("\n".join(summary.study_lines(study)))
    if study.best is None:
        raise InputError(f"every trial diverged; lower optimizer.alpha or its range. They are listed in {path}")
    print(f"Rerun:  {summary.train_command(spec.run, study.best)}")
    print(f"Record: run {study.best.run_id} in {session.tracking.location}\nResult: {path}")


if __name__ == "__main__":
    main("tune", command)
