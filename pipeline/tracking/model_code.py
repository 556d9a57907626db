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
from typing import NamedTuple

import tasks
from tasks.problem import Problem
from tasks.user_code import objects
from tasks.user_code.installed import is_installed
from tasks.user_code.target_configs import iter_target_paths

# The module that MLflow imports. It puts the zips on the path, and restores the pickled objects of a user.
_LOADER_TEMPLATE = """\
import sys
from pathlib import Path

sys.path += [str(path) for path in Path(__file__).parent.glob("*.zip")]

from {package}.model_loader import _load_pyfunc
from {package}.user_code.objects import receive

receive({{path.stem: path.read_bytes() for path in Path(__file__).parent.glob("*.pickle")}})
"""
_LIBRARIES = ("mlflow", "numpy", "scipy", "pandas", "pyarrow", "pydantic")
_TASKS_FOLDER = Path(tasks.__file__).parent
_TASKS_IMPORT = re.compile(rb"^(\s*from )tasks\b", re.MULTILINE)
_MENTION_OF_TASKS = re.compile(rb"tasks(\.\w| import )")  # in a source file or a pickle


class CarriedCode(NamedTuple):
    """The code that is saved with a model."""

    files: dict[str, bytes]  # by name
    loader: str  # the module among them that MLflow imports
    requirements: list[str]  # what pip must install beside them, with versions


def carried_code(problem: Problem) -> CarriedCode:
    """Return the code that a model of this problem needs in order to load where this project is not installed."""
    package, package_zip = _zip_tasks_package()
    loader = f"{package}_loader"
    files = {f"{package}.zip": package_zip, f"{loader}.py": _LOADER_TEMPLATE.format(package=package).encode()}
    libraries = list(_LIBRARIES)
    if problem.spec.module:
        user_files, user_libraries = _collect_user_code(list(iter_target_paths(problem.spec.module)))
        files |= user_files
        libraries += ["torch", *user_libraries]
    requirements = [_pinned_requirement(library) for library in dict.fromkeys(libraries)]
    return CarriedCode(files, loader, requirements)


def _collect_user_code(paths: list[str]) -> tuple[dict[str, bytes], list[str]]:
    """Return the files to save with a model, and the libraries to install, so that these dotted paths can be loaded.

    A path into this project's package `tasks`, such as the convnet's, needs neither, since every saved model has a copy
    of that package.
    """
    files = {}
    libraries = []
    modules = set()
    for path in paths:
        if objects.is_process_local(path):  # it is from a notebook or a script, so no module holds its source
            with contextlib.suppress(Exception):
                files[f"{path}.pickle"] = objects.pickle_target(path)
                libraries.append("cloudpickle")
        else:
            modules.add(re.split("[.:]", path)[0])
    user_sources: dict[str, bytes] = {}
    for module in sorted(modules - {"tasks"}):
        if sources := _read_user_module(module):
            user_sources |= sources
        elif module != "torch":
            libraries += importlib.metadata.packages_distributions().get(module, [])
    # The model's copy of `tasks` is renamed, so user code that imports `tasks` needs a second copy under that name.
    if any(map(_MENTION_OF_TASKS.search, [*files.values(), *user_sources.values()])):
        user_sources |= {f"tasks/{name}": source for name, source in _read_sources(_TASKS_FOLDER).items()}
    if user_sources:
        files["own_code.zip"] = _zip_files(user_sources)
    return files, libraries


def _pinned_requirement(library: str) -> str:
    """Return `NAME==VERSION` for an installed library, without a local label such as +cpu, which is on no index."""
    version = importlib.metadata.version(library).partition("+")[0]
    return f"{library}=={version}"


@functools.cache
def _zip_tasks_package() -> tuple[str, bytes]:
    """Zip the package `tasks` and the model loader for saving with a model, and return the new package name and zip.

    The package is renamed after a hash of its content, and its imports are rewritten to match. It then cannot clash
    with other code called `tasks` where the model is loaded.
    """
    sources = _read_sources(_TASKS_FOLDER)
    sources["model_loader.py"] = Path(__file__).with_name("model_loader.py").read_bytes()
    content_hash = hashlib.sha256(b"".join(sources.values())).hexdigest()[:12]
    package = f"svrg_model_{content_hash}"
    renamed = {}
    for name, source in sources.items():
        renamed[f"{package}/{name}"] = _TASKS_IMPORT.sub(rb"\1" + package.encode(), source)
    return package, _zip_files(renamed)


def _read_user_module(module: str) -> dict[str, bytes]:
    """Return the source files of a top-level module or package, or none if it is installed or comes with Python."""
    spec = None if module in sys.stdlib_module_names else importlib.util.find_spec(module)
    if spec is None:
        return {}
    locations = spec.submodule_search_locations or [str(spec.origin)]
    path = Path(next(iter(locations)))
    if is_installed(path):
        return {}
    if not path.is_dir():
        return {path.name: path.read_bytes()}
    sources = {"__init__.py": b""} | _read_sources(path)  # a namespace package has no such file
    return {f"{module}/{name}": source for name, source in sources.items()}


def _read_sources(folder: Path) -> dict[str, bytes]:
    """Return the content of each Python file under a folder, by its relative path."""
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in sorted(folder.rglob("*.py"))}


def _zip_files(files: Mapping[str, bytes]) -> bytes:
    """Return a zip archive of these files. Their dates are fixed, so the same files give the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
