"""`python -m pipeline.ui`: the MLflow UI on a store, with a link to each comparison."""

import os
import signal
from typing import Any

from pipeline.cli.application import INTERRUPTED, main


def command(config: dict[str, Any]) -> None:
    from pipeline.config.parsing import parse
    from pipeline.tracking.viewing import ViewOptions, view

    # There is no work to resume, so the usual message would mislead.
    signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
    view(parse(ViewOptions, config), lambda text: print(text, flush=True))


if __name__ == "__main__":
    main("ui", command, records=False)
