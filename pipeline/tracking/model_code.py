"""The code that a logged model carries, since this project is on no package index.

It is a zip of the package `tasks`, under a name made from its content. So it clashes neither with a user's own
tasks.py, nor with an installed version, nor with a model from another one.
"""

import functools
import hashlib
import importlib.metadata
import importlib.util
import io
import re
import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path

import tasks
from pipeline.storage import provenance
from tasks.problem import Problem

_LOADER = """\
import sys
from pathlib import Path

sys.path += [str(path) for path in Path(__file__).parent.glob("*.zip")]

from {package}.model_loader import _load_pyfunc
"""
_LIBRARIES = ("mlflow", "numpy", "scipy", "pandas", "pyarrow", "pydantic")
_OUR_IMPORT = re.compile(rb"^(\s*from )tasks\b", re.MULTILINE)


def carry_code(problem: Problem, folder: Path) -> tuple[str, list[str]]:
    """Write it into `folder`. Returns the name of the loader's module, and what pip must install beside it."""
    package, packed = _our_code()
    folder.mkdir()
    (folder / f"{package}.zip").write_bytes(packed)
    (folder / f"{package}_loader.py").write_text(_LOADER.format(package=package))
    libraries = list(_LIBRARIES)
    own: dict[str, bytes] = {}
    if problem.spec.module:
        libraries.append("torch")
        for module in sorted({target.partition(".")[0] for target in provenance.targets(problem.spec.module)}):
            if sources := _users_sources(module):
                own |= sources
            elif module != "torch":
                libraries += importlib.metadata.packages_distributions().get(module, [])
    if own:
        (folder / "own_code.zip").write_bytes(_zipped(own))
    # A local label such as +cpu is on no index.
    return f"{package}_loader", [f"{name}=={importlib.metadata.version(name).partition('+')[0]}" for name in libraries]


@functools.cache
def _our_code() -> tuple[str, bytes]:
    sources = _sources(Path(tasks.__file__).parent)
    sources["model_loader.py"] = Path(__file__).with_name("model_loader.py").read_bytes()
    package = f"svrg_model_{hashlib.sha256(b''.join(sources.values())).hexdigest()[:12]}"
    renamed = {f"{package}/{name}": _OUR_IMPORT.sub(rb"\1" + package.encode(), text) for name, text in sources.items()}
    return package, _zipped(renamed)


def _users_sources(module: str) -> dict[str, bytes]:
    """Of a top-level module or package, unless it is installed or comes with Python."""
    spec = None if module in sys.stdlib_module_names else importlib.util.find_spec(module)
    if spec is None:
        return {}
    place = Path(next(iter(spec.submodule_search_locations or [str(spec.origin)])))
    if re.search(r"(site|dist)-packages", str(place)):
        return {}
    if place.is_dir():
        return {f"{module}/{name}": text for name, text in ({"__init__.py": b""} | _sources(place)).items()}
    return {place.name: place.read_bytes()}


def _sources(folder: Path) -> dict[str, bytes]:
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in sorted(folder.rglob("*.py"))}


def _zipped(files: Mapping[str, bytes]) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in files.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return content.getvalue()
