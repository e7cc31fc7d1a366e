"""Imports point downward, in the order that the architecture page gives."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "hsivi_diffusers"


def depths():
    """Each part's indentation in the page's diagram. A part may import only those that are indented further."""
    diagram = re.search(r"```text\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.DOTALL)[1]
    return {name: len(indent) for indent, name in re.findall(r"^( *)(\w+)(?:/|\.py)", diagram, re.MULTILINE)}


def imports(path):
    """Also those inside functions."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def importers(folder, *modules):
    files = (PACKAGE / folder).rglob("*.py")
    assert (PACKAGE / folder).is_dir()
    return {path.name for path in files for name in imports(path) if name.split(".")[0] in modules}


def test_the_page_names_every_part():
    assert set(depths()) == {
        path.stem for path in PACKAGE.iterdir() if path.stem[0] not in "_." and path.name != "py.typed"
    }


def test_imports_point_downward():
    depth = depths()
    edges = {
        (Path(path.relative_to(PACKAGE).parts[0]).stem, name.split(".")[1])
        for path in PACKAGE.rglob("*.py")
        for name in imports(path)
        if name.startswith("hsivi_diffusers.") and not name.endswith("__version__") and not path.name.startswith("__")
    }
    assert len(edges) > 20
    assert {(user, used) for user, used in edges if user != used and depth[used] <= depth[user]} == set()


def test_the_method_knows_no_file_clock_process_or_progress_bar():
    assert importers("method", "pathlib", "os", "time", "accelerate", "tqdm", "safetensors", "diffusers") == set()


def test_calibration_writes_no_file_and_draws_no_progress_bar():
    assert importers("calibration", "pathlib", "os", "shutil", "accelerate", "tqdm") == set()


@pytest.mark.parametrize("name", ["pipeline_hsivi.py", "scheduling_hsivi.py"])
def test_what_ships_with_a_sampler_needs_nothing_of_the_package(name):
    assert not [each for each in imports(PACKAGE / name) if each.startswith("hsivi_diffusers")]
    assert (ROOT / "pipelines" / name).read_bytes() == (PACKAGE / name).read_bytes()


def test_a_run_has_one_clock():
    readers = {path for path in PACKAGE.rglob("*.py") if {"time", "datetime.datetime"} & {*imports(path)}}
    assert {path.name for path in readers if path.parent.name != "vi"} == {"budget.py"}
