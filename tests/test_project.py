import ast
import re
import tomllib
from pathlib import Path
from unittest import mock

import pytest
from omegaconf import OmegaConf

import rarecontrol as rc
from rarecontrol.instanton.free_time.minimum import MinimumAction
from rarecontrol.problems.schemes import SCHEMES

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors",
    "support",
    "native",
    "problems",
    "instanton",
    "controls",
    "sampling",
    "analysis",
    "splitting",
    "training",
    "solving",
    "explaining",
    "app",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[1:-1])
def test_imports_point_only_leftwards(layer):
    for path in (ROOT / "rarecontrol" / layer).rglob("*.py"):
        for parts in (name.split(".") for name in imported(path)):
            assert parts[0] not in ("hydra", "omegaconf"), path
            assert parts[0] != "rarecontrol" or LAYERS.index(parts[1]) <= LAYERS.index(layer), path


def test_the_clock_is_read_in_one_module():
    reading = re.compile(r"time\.(monotonic|perf_counter|time|process_time)\(")
    sources = (ROOT / "rarecontrol").rglob("*.py")
    readers = [path for path in sources if reading.search(path.read_text())]
    assert [path.name for path in readers] == ["clock.py"]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with mock.patch.dict(SCHEMES):
        for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            exec(block, names)
    results = [value for value in names.values() if isinstance(value, rc.Result)]
    actions = [value for value in names.values() if isinstance(value, MinimumAction)]
    assert results or actions
    assert all(result.reliable for result in results) and all(a.error < 1e-3 for a in actions)


def test_links_in_the_docs_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_references_name_every_function_and_setting():
    api, settings = ((ROOT / "docs" / name).read_text() for name in ("api.md", "command.md"))
    assert [name for name in rc.__all__ if f"rc.{name}" not in api] == []
    keys = set(OmegaConf.load(ROOT / "conf/config.yaml")) - {"defaults", "hydra"}
    assert [key for key in keys if f"`{key}" not in settings] == []


def test_every_subpackage_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = (path.parent.relative_to(ROOT) for path in (ROOT / "rarecontrol").rglob("*.py"))
    assert {".".join(folder.parts) for folder in folders} <= set(listed)
