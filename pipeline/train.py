"""`python -m pipeline.train`: train once with the given hyperparameters, and record the run in MLflow.

The imports are inside `command` on purpose, so that `--help` and a mistyped key do not wait for the slow ones.
"""

from typing import Any

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    """Make the run that Hydra's config describes, write result.json and print a summary."""
    from pipeline.config.specs import parse_single_run

    spec = parse_single_run(config)

    from pipeline.cli import summary
    from pipeline.cli.session import session_for
    from pipeline.storage.store import write_json
    from pipeline.workflows import results
    from pipeline.workflows.training import train

    with session_for(config) as session:
        problem = session.load(spec.task)
        run, warning = train(session, problem, spec)

    result_path = session.out(session.store / "runs" / run.run_id) / "result.json"
    write_json(result_path, results.train_json(problem, spec, run, warning))

    summary.print_warning(warning)
    summary.print_run(problem, spec, run)
    print(f"Record: run {run.run_id} in {session.recorder.location}\nResult: {result_path}")


if __name__ == "__main__":
    main("train", command)
