"""`python -m benchmarks [NAME ...]`. Without names, the main tables of docs/evidence.md."""

import argparse
import os
import pkgutil
import platform
from pathlib import Path

from benchmarks.harness import Bench, markdown, vector_unit
from pipeline.storage import provenance
from tasks.cache import cache_dir

_TABLE = {
    "linear": "linear:measure",
    "net": "net:measure",
    "modern": "modern:measure",
    "command": "command:against_the_usual_script",
    "workers": "command:two_workers",
    "processes": "command:two_workers_on_autograd",
}
_OTHERS = {
    "breakdown": "breakdown:measure",
    "limits": "limits:measure",
    "adagrad": "adagrad:measure",
    "practice": "practice:measure",
    "loops": "loops:measure",
    "scripts": "scripts:measure",
    "deep": "deep:measure",
    "deep_quick": "deep:of_the_quick_one",
    "scaling": "scaling:of_data",
    "memory": "scaling:of_a_cifar_study",
    "store": "store:measure",
    "history": "store:of_history",
    "search": "search:measure",
    "pruning": "pruning:measure",
    "pruning_choices": "pruning:of_other_choices",
    "libraries": "libraries:measure",
    "release": "release:of_commands",
    "report": "release:of_the_report",
    "engines": "release:of_engines",
    "tunings": "tunings:measure",
    "tables": "tables:measure",
    "flips": "flips:measure",
}


def main() -> None:
    known = _TABLE | _OTHERS
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--data", type=Path, default=os.environ.get("PIPELINE_DATA") or cache_dir() / "data")
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    if unknown := set(given.names) - known.keys():
        parser.error(f"unknown benchmark {min(unknown)}; choose from {', '.join(known)}")
    print(
        platform.platform(),
        *(f"{name} {value}" for name, value in provenance.environment().items()),
        sep=", ",
    )
    for name in given.names or _TABLE:
        measure = pkgutil.resolve_name(f"benchmarks.{known[name]}")
        print(
            f"\n{name}, with {vector_unit()}\n\n{markdown(measure(Bench(given.data.resolve(), given.repeats)))}",
            flush=True,
        )


if __name__ == "__main__":
    main()
