"""`python -m pipeline.train`: one run with the given settings."""

from typing import Any

from pipeline.cli.application import main


def command(config: dict[str, Any]) -> None:
    from pipeline.config.specs import parse_run

    spec = parse_run(config)

    from pipeline.cli import summary
    from pipeline.cli.session import session_for
    from pipeline.storage.store import write_json
    from pipeline.workflows import results
    from pipeline.workflows.training import train
    from tasks.messages import in_full

    with session_for(config) as session:
        problem = session.load(spec.task)
        run, warning = train(session, problem, spec)
    path = session.out(session.store / "runs" / run.run_id) / "result.json"
    write_json(
        path,
        results.header(problem, spec) | {"warning": warning, "optimizer": spec.optimizer.name} | results.of_run(run),
    )
    summary.warn(warning)
    print(f"{spec.optimizer.name} on {spec.task.name} ({problem.data.source}), {in_full(run.params)}")
    given = f"steps={spec.steps}" if spec.steps else f"passes={spec.passes}"
    given = "the loop's own budget" if spec.task.loop else given
    line = summary.run_line(run, spec.budget(problem), problem.data.largest_class_share)
    print(f"With {given}: {line}", *summary.how_trained(problem, spec), sep="\n")
    print(f"Record: run {run.run_id} in {session.recorder.location}\nResult: {path}")


if __name__ == "__main__":
    main("train", command)
