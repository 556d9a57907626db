"""The engine that calls a user's training loop, whose reports become a trajectory."""

from pipeline.engines.engine import EngineKind

LOOP = EngineKind(
    name="loop",
    implementation="",
    runner="pipeline.engines.loops.running:run_loop_job",
    models=("loop",),
    estimators=None,
    is_compiled=False,
    enforces_budget=False,
    reads_task_data=False,
    returns_weights=False,
    always_detailed=True,
    delegates_training=True,
)
