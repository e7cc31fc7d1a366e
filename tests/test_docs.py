"""The manual's Python runs, its commands parse, and its links lead somewhere."""

import functools
import re
import shlex
import shutil

import pytest
from PIL import Image

import hsivi_diffusers
from hsivi_diffusers.cli.parser import parse
from hsivi_diffusers.scoring.report import evaluation_report
from hsivi_diffusers.storage.files import read_record
from tests.manual import DOCS, anchors, blocks, table_rows
from tests.reference import PAGE as REFERENCE
from tests.reference import reference

ROOT = DOCS.parent
PAGES = [ROOT / "README.md", ROOT / "benchmarks" / "README.md", *sorted(DOCS.glob("*.md"))]
CARDS = sorted(DOCS.glob("cifar10*/README.md"))
WITH_SAMPLERS = [page for page in PAGES if blocks(page, "python") and page.name != "posteriors.md"]  # See test_fit.py.


@pytest.mark.parametrize("page", WITH_SAMPLERS, ids=lambda page: page.name)
def test_snippets_run(page, teacher, finished_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(teacher, "my-teacher")
    shutil.copytree(finished_run, "my-sampler")
    short = functools.partial(hsivi_diffusers.distill, max_train_steps=2, overwrite_output_dir=True)
    monkeypatch.setattr(hsivi_diffusers, "distill", short)
    names = {}
    for snippet in blocks(page, "python"):
        exec(snippet, names)
    assert names["pipe"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_commands_parse_and_links_resolve(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("hsivi "):
            assert parse(shlex.split(line, comments=True)[1:])
    for link in re.findall(r'(?:\]\(|src="|href=")(?!https:)([^)"]+)', page.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


@pytest.mark.parametrize("page", ["README.md", "docs/results.md"])
def test_every_table_of_figures_is_from_the_raw_results(page):
    """A page may leave out rows and columns."""
    files = [*(ROOT / "benchmarks" / "results").rglob("*.md"), *CARDS]
    measured = [row for file in files for row in table_rows(file)]
    shown = [row for row in table_rows(ROOT / page) if "Contents" not in row]
    assert shown and [row for row in shown if not any(row.items() <= each.items() for each in measured)] == []


@pytest.mark.parametrize("card", CARDS, ids=lambda card: card.parent.name)
def test_an_example_card_shows_its_own_evaluation(card):
    evaluation = read_record(card.with_name("evaluation.json"))
    assert evaluation_report(evaluation) in card.read_text("utf-8")


def test_the_reference_is_not_stale():
    assert REFERENCE.read_text("utf-8") == reference(), "Run: python -m tests.reference"


def test_the_example_config_runs(teacher, tmp_path):
    (images := tmp_path / "images" / "train").mkdir(parents=True)
    for number in range(40):
        Image.new("L", (8, 8), 6 * number).save(images / f"{number}.png")
    given = {"dataset": images.parent, "output_dir": tmp_path / "out", "max_train_steps": 2}
    pipe = hsivi_diffusers.distill(teacher, config=ROOT / "examples" / "cifar10.yaml", **given)
    assert len(pipe.scheduler.timesteps) == 5 and pipe().images
