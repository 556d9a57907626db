"""The compiled engine for linear tasks: sparse rows, with trials side by side in vector lanes."""

from pipeline.engines.engine import EngineKind

LINEAR = EngineKind(
    name="linear",
    implementation="pipeline.engines.linear.engine:LinearEngine",
    models=("linear",),
    estimators=None,
    is_compiled=True,
    has_lanes=True,
)
