"""The session in which a command does its work."""

import functools
import gc
from typing import Any

from hydra.core.hydra_config import HydraConfig

from pipeline.cli.progress import ShownProgress
from pipeline.workflows.session import Session, parse_session

# Collecting the libraries' objects would be most of the time that Python takes to exit, so they are frozen. That is
# done only once, before any of a user's code is imported, because the files which that code opens must still be closed.
_freeze_library_objects = functools.cache(gc.freeze)


def session_for(config: dict[str, Any]) -> Session:
    """Open the running command's session: its store, workers, MLflow recorder and progress display."""
    _freeze_library_objects()
    return Session(parse_session(config), ShownProgress(), HydraConfig.get().overrides.task)
