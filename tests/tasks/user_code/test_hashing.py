"""Which code counts as the user's, and the hashing and sending of classes that no file holds."""

import pickle

import pytest

from tasks.user_code import objects
from tasks.user_code.content import content_hash
from tasks.user_code.hashing import code_hashes


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def install(folder, files):
    """Write a library's files and their record, as `pip install --target` does."""
    put(folder, files | {"library-1.0.dist-info/RECORD": "".join(f"{name},sha256=x,1\n" for name in files)})


@pytest.mark.parametrize("target", ["project", "project/vendor", "elsewhere"])
def test_libraries_installed_into_any_folder_are_not_hashed(tmp_path, monkeypatch, target):
    loop = "import a_package.part, a_module, a_namespace.part, my_helper"
    put(tmp_path / "project", {"my_loop.py": loop, "my_helper.py": ""})
    library = ["a_package/__init__.py", "a_package/part.py", "a_module.py", "a_namespace/part.py"]
    put(tmp_path / target, dict.fromkeys(library, ""))
    for folder in ("project", target):
        monkeypatch.syspath_prepend(tmp_path / folder)
    assert {"a_package.part", "a_module", "a_namespace.part"} < code_hashes(["my_loop.train"]).keys()

    install(tmp_path / target, dict.fromkeys(library, ""))
    assert list(code_hashes(["my_loop.train"])) == ["my_helper", "my_loop"]


def test_a_project_that_is_installed_as_editable_is_hashed(tmp_path, monkeypatch):
    sources = {"my_project/__init__.py": "", "my_project/loop.py": "rate = 1"}
    put(tmp_path / "src", sources | {"my_project.egg-info/SOURCES.txt": "\n".join(sources)})
    install(tmp_path, {"__editable__.my_project.pth": str(tmp_path / "src")})
    monkeypatch.syspath_prepend(tmp_path / "src")
    before = code_hashes(["my_project.loop.train"])
    put(tmp_path / "src", {"my_project/loop.py": "rate = 2"})
    assert code_hashes(["my_project.loop.train"])["my_project.loop"] != before["my_project.loop"]


MEMBERS = {
    "cached_property": ("@functools.cached_property\n    def size(self): return {}", lambda net: net.size),
    "partialmethod": ("size = functools.partialmethod(lambda self, n: n, {})", lambda net: net.size()),
    "dispatch": ("@functools.singledispatchmethod\n    def size(self, x): return {}", lambda net: net.size(0)),
    "own descriptor": ("size = Constant({})", lambda net: net.size),
}
CELL = """
import functools
class Constant:
    def __init__(self, value): self.value = value
    def __get__(self, instance, owner): return self.value
class Net:
    {}
"""


def class_from_a_cell(member):
    namespace = {"__name__": "__main__"}
    exec(CELL.format(member), namespace)
    return namespace["Net"]


@pytest.mark.parametrize("kind", MEMBERS)
def test_a_class_with_a_descriptor_is_hashed_by_its_content(kind):
    source, read = MEMBERS[kind]
    net = class_from_a_cell(source.format(1))
    unused = content_hash(net)
    assert read(net()) == 1
    assert content_hash(net) == unused == content_hash(class_from_a_cell(source.format(1)))
    assert content_hash(class_from_a_cell(source.format(2))) != unused


@pytest.mark.parametrize("kind", ["cached_property", "partialmethod", "own descriptor"])
def test_such_a_class_can_be_sent_to_a_worker(kind):
    source, read = MEMBERS[kind]
    net = class_from_a_cell(source.format(1))
    _, received = pickle.loads(objects.pickle_target(objects.path_of(net)))
    assert read(received()) == 1
