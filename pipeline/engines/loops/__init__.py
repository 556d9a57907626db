"""The calling of a user's training loop, whose reports become a trajectory."""

from pipeline.engines.engine import EngineKind

LOOP = EngineKind(
    name="loop",
    implementation="",  # the loop takes its own steps, so there is no `Engine`
    models=("loop",),
    estimators=None,
    is_compiled=False,
)
