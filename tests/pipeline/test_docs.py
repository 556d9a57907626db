"""The manual points to what exists, has every key, and its tutorial runs."""

import re
import runpy
import shlex

import pytest

import pipeline
from pipeline.config.composition import compose
from tests.support.commands import ROOT, command, finish, query, start

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WORKFLOWS = sorted((ROOT / ".github" / "workflows").glob("*.yml"))
SOURCE_FILE = re.compile(r"[`'/]((?:[a-z0-9_]+/)+[a-z0-9_]+\.py)[`')]")
TUTORIAL = (ROOT / "docs/tutorial.md").read_text("utf-8")
SAVED = re.compile(r"Save this as\s+`(.*?)`.*?```\w+\n(.*?)```", re.DOTALL)  # the files that its reader writes


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!http)(.*?)\)", page.read_text("utf-8")):
        target, _, anchor = link.partition("#")
        path = page.parent / target if target else page
        assert path.exists(), link
        assert not anchor or anchor in anchors(path), link


def test_every_source_file_that_is_named_exists():
    named = {name for path in PAGES + WORKFLOWS for name in SOURCE_FILE.findall(path.read_text("utf-8"))}
    assert "tests/support/algorithms.py" in named
    named -= {name for name, _ in SAVED.findall(TUTORIAL)}
    assert [name for name in named if not ((ROOT / name).exists() or (ROOT / "pipeline" / name).exists())] == []


def keys_of(config, prefix=""):
    for key, value in config.items():
        is_section = (
            not prefix
            and isinstance(value, dict)
            and key in ("task", "optimizer", "search", "executor", "protocol", "suite")
        )
        yield from keys_of(value, f"{key}.") if is_section else [prefix + key]


@pytest.mark.parametrize("name", [path.stem for path in sorted((ROOT / "conf").glob("*.yaml"))])
def test_the_reference_is_up_to_date_and_has_every_key(name):
    page = (ROOT / "docs/reference/keys.md").read_text("utf-8")
    assert page == runpy.run_path(str(ROOT / "docs/reference/write_keys.py"))["page"](), "run make docs"
    assert [key for key in keys_of(compose(name)) if f"`{key}`" not in page] == []


def test_the_reference_has_every_public_name():
    from pipeline import api

    public = [f"pipeline.{name}" for name in pipeline.__all__] + [f"pipeline.api.{name}" for name in api.__all__]
    assert sorted(re.findall(r"::: (.*)", (ROOT / "docs/reference/api.md").read_text("utf-8"))) == sorted(public)


@pytest.mark.slow
def test_the_tutorial_runs_at_a_small_size_and_records_this_version(tmp_path):
    for name, content in SAVED.findall(TUTORIAL):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    for name, words in re.findall(r"```sh\npython -m pipeline\.(\w+) (.*)", TUTORIAL):
        small = ["passes=3", "search.trials=4"] if name == "compare" else ["passes=3"]
        done = command(name, *small, *shlex.split(words), cwd=tmp_path)
    assert sorted(done.result["verdict"]["ranking"]) == ["adam", "signs"]
    assert re.search(r"Study digits-adam-\w+ has 4 of its 4 trials already", done.stderr)
    shown = finish(start("", "--version", module="pipeline", cwd=tmp_path), tmp_path).stdout
    assert shown == f"svrg-pipeline {pipeline.__version__}\n"
    recorded = query(tmp_path / "mlruns", "SELECT DISTINCT value FROM tags WHERE key = 'pipeline.environment'")
    assert all(f'"svrg-pipeline": "{pipeline.__version__}"' in value for (value,) in recorded or [("",)])
