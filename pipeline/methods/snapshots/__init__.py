"""Snapshot rules: the point at which SVRG's next epoch starts."""

from pipeline.methods.snapshots.base import SnapshotRule
from tasks.parts import discover

SNAPSHOT_RULES = discover(__name__, SnapshotRule)
