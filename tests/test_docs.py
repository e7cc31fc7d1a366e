"""The manual's Python runs, its commands parse, and its links lead somewhere."""

import functools
import re
import shlex
import shutil
from pathlib import Path

import pytest

import hsivi_diffusers
from hsivi_diffusers.cli.parser import parse
from tests.reference import PAGE as REFERENCE
from tests.reference import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_snippets_run(page, teacher, finished_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(teacher, "my-teacher")
    shutil.copytree(finished_run, "my-sampler")
    short = functools.partial(hsivi_diffusers.distill, max_train_steps=2, overwrite_output_dir=True)
    monkeypatch.setattr(hsivi_diffusers, "distill", short)
    names = {}
    for snippet in blocks(page, "python"):
        exec(snippet, names)
    assert names.get("pipe") or names["posterior"].diagnostic.ok


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("hsivi "):
            assert parse(shlex.split(line, comments=True)[1:])
    for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link


def test_the_reference_is_not_stale():
    assert REFERENCE.read_text("utf-8") == reference(), "Run: python -m tests.reference"


def test_the_example_config_runs(teacher, tmp_path):
    pipe = hsivi_diffusers.distill(
        teacher, config=ROOT / "examples" / "cifar10.yaml", output_dir=tmp_path, max_train_steps=2
    )
    assert len(pipe.scheduler.timesteps) == 2
