"""The session of a command."""

import functools
import gc
from typing import Any

from hydra.core.hydra_config import HydraConfig

from pipeline.cli.progress import ShownProgress
from pipeline.workflows.session import Session, parse_session

# Collecting the libraries' objects would be most of the time that Python takes to end. It is done once, before any
# of a user's code is imported, whose files must still be closed.
_spare_the_libraries = functools.cache(gc.freeze)


def session_for(config: dict[str, Any]) -> Session:
    _spare_the_libraries()
    return Session(parse_session(config), ShownProgress(), HydraConfig.get().overrides.task)
