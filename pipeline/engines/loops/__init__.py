"""A user's own training loop as a source of trajectories."""

from pipeline.engines.engine import EngineKind

LOOP = EngineKind(
    name="loop",
    implementation="",  # it takes no steps, so there is no `Engine`
    models=("loop",),
    estimators=None,
    is_compiled=False,
)
