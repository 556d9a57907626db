"""The former home of two functions, until their callers import them from where they are defined."""

from pipeline.tracking.entries import rerun_entries as reruns
from pipeline.tracking.recorder import record_group

__all__ = ["record_group", "reruns"]
