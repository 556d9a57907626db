"""The compiled engine for linear models on sparse rows, which trains several trials at once.

The trials of a job are a bundle. They see the same batches, and each has one SIMD lane. Weights are laid out
[feature, lane], so one non-zero of a row costs one vector operation for the whole bundle.

A linear model's gradient on a row is the row times one number, the loss's derivative by the score. That number is
called the row's slope. `steps.py` has the kernels that train, and `sweeps.py` those that go over all rows.
"""

from pipeline.engines.engine import EngineKind

LINEAR = EngineKind(
    name="linear",
    implementation="pipeline.engines.linear.engine:LinearEngine",
    models=("linear",),
    estimators=None,
    is_compiled=True,
    has_lanes=True,
)
