"""The code that a logged model carries, since this project is on no package index.

It is a zip of the package `tasks`, under a name made from its content. So it clashes neither with a user's own
tasks.py, nor with an installed version, nor with a model from another one.
"""

import contextlib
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
from tasks.problem import Problem
from tasks.user_code import objects
from tasks.user_code.content import is_installed
from tasks.user_code.target_configs import targets

_LOADER = """\
import sys
from pathlib import Path

sys.path += [str(path) for path in Path(__file__).parent.glob("*.zip")]

from {package}.model_loader import _load_pyfunc
from {package}.user_code.objects import receive

receive({{path.stem: path.read_bytes() for path in Path(__file__).parent.glob("*.pickle")}})
"""
_LIBRARIES = ("mlflow", "numpy", "scipy", "pandas", "pyarrow", "pydantic")
_OUR_IMPORT = re.compile(rb"^(\s*from )tasks\b", re.MULTILINE)


def carried_code(problem: Problem) -> tuple[dict[str, bytes], str, list[str]]:
    """The files, the name of the loader's module among them, and what pip must install beside it."""
    package, packed = _our_code()
    files = {f"{package}.zip": packed, f"{package}_loader.py": _LOADER.format(package=package).encode()}
    libraries = list(_LIBRARIES)
    own: dict[str, bytes] = {}
    if problem.spec.module:
        libraries.append("torch")
        paths = list(targets(problem.spec.module))
        for path in filter(objects.is_only_here, paths):  # no file holds its source
            with contextlib.suppress(Exception):
                files[f"{path}.pickle"] = objects.packed(path)
                libraries.append("cloudpickle")
        for module in sorted({re.split("[.:]", path)[0] for path in paths if not objects.is_only_here(path)}):
            if sources := _users_sources(module):
                own |= sources
            elif module != "torch":
                libraries += importlib.metadata.packages_distributions().get(module, [])
    if own:
        files["own_code.zip"] = _zipped(own)
    # A local label such as +cpu is on no index.
    pins = [f"{name}=={importlib.metadata.version(name).partition('+')[0]}" for name in dict.fromkeys(libraries)]
    return files, f"{package}_loader", pins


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
    if is_installed(place):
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
