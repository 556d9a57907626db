"""The program `svrg-pipeline COMMAND ...`, which is the same as `python -m pipeline.COMMAND ...`."""

import runpy
import sys

from pipeline import __version__
from pipeline.cli.application import BAD_INPUT
from pipeline.cli.help import COMMANDS, overview
from pipeline.config.suggestions import advise_on_name


def main() -> None:
    """Run the command that the first argument names, or print the usage or the version."""
    name = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if name in ("-h", "--help"):
        print(overview())
    elif name == "--version":
        print(f"svrg-pipeline {__version__}")
    elif name in COMMANDS:
        del sys.argv[1]
        runpy.run_module(f"pipeline.{name}", run_name="__main__")
    else:
        print(f"error: unknown command '{name}'; {advise_on_name(name, COMMANDS)}", file=sys.stderr)
        sys.exit(BAD_INPUT)


if __name__ == "__main__":
    main()
