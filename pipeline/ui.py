"""`python -m pipeline.ui`: serve the MLflow UI on a store, and print links to its results.

The imports are inside `command` on purpose, so that `--help` does not wait for them.
"""

import os
import signal
from typing import Any

from pipeline.cli.application import INTERRUPTED, main


def command(config: dict[str, Any]) -> None:
    """Serve the MLflow UI until the user presses Ctrl-C."""
    from pipeline.config.parsing import parse
    from pipeline.tracking.viewing import ViewOptions, view

    # There is no work to resume, so the usual message after Ctrl-C would mislead.
    signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
    view(parse(ViewOptions, config), lambda text: print(text, flush=True))


if __name__ == "__main__":
    main("ui", command, records=False)
