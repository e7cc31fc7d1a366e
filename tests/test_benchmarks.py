"""The benchmarks run, in miniature, and write their tables. Their figures mean nothing here."""

import functools
import importlib
import sys

import numpy as np
import pytest
import torch
from PIL import Image

import hsivi_diffusers
from benchmarks.images import runs
from benchmarks.vectors import teachers
from tests.manual import table_rows

SMALL = ["--teachers", "width-32"]
# Each one's arguments, the constants that make it small, and the table that it writes.
BENCHMARKS = {
    "images.suite": ([*SMALL, "--num_steps", "2", "--solver_steps", "2"], {}, "suite"),
    "images.ablations": (SMALL, {}, "ablations"),
    "images.rivals": ([*SMALL, "--seconds", "0.05"], {"OURS": {"HSIVI": [[1, 2, 4]]}}, "rivals"),
    "images.classes": (["--teachers", "digits", "--set", "num_steps=2"], {"SAMPLES": 40}, "classes"),
    "images.validation": (SMALL, {"COUNT": 32, "SOLVERS": [("DDIM", 2, "leading")]}, "validation"),
    "images.rounding": (["--teachers", "fashion-224"], {"CASES": {"fp16": (torch.float16, torch.float16)}}, "rounding"),
    "vectors.planner": (["--seeds", "0"], {"SCENES": 2}, "planner"),
    "vectors.toys": (["--names", "Moons"], {"COUNT": 100, "COLUMNS": ("DDIM 2", "HSIVI 2")}, "toys"),
    "cost.device": (["--sizes", "32", "--updates", "1"], {"WIDTHS": {32: (32,)}}, "device"),
    "cost.update_cost": (["--teacher", str(runs.TEACHERS / "width-32"), "--repeats", "1"], {"SIDE": 8}, "update_cost"),
}


@pytest.fixture
def miniature(tmp_path, monkeypatch):
    """Returns the flags that name a small data set."""
    for number, pixels in enumerate(np.random.default_rng(0).integers(256, size=(40, 28, 28), dtype=np.uint8)):
        for split in ("train", "test"):
            (folder := tmp_path / "data" / split / str(number % 10)).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(folder / f"{number}.png")

    def short(*teacher, distill=hsivi_diffusers.distill, **options):
        few = {"max_train_steps": 2, "max_minutes": None, "train_batch_size": 2, "num_validation_images": 0}
        return distill(*teacher, **options | few)

    monkeypatch.setattr(hsivi_diffusers, "distill", short)
    monkeypatch.setattr(runs, "TEACHER_STEPS", 3)
    monkeypatch.setattr(runs, "use_all_cores", lambda: None)
    monkeypatch.setattr(runs, "enlarged_teacher", lambda k, whole=runs.enlarged_teacher: whole(2))
    for name, entry in runs.SUITE.items():
        monkeypatch.setitem(runs.SUITE, name, entry._replace(sizes=runs.Sizes(8, 40, settings=2, first_round=8)))
    return [f"--{name}={tmp_path / 'data'}" for name in ("fashion_mnist", "mnist")]


@pytest.mark.parametrize("name", BENCHMARKS)
def test_it_runs(name, miniature, tmp_path, monkeypatch):
    (arguments, constants, table), module = BENCHMARKS[name], importlib.import_module(f"benchmarks.{name}")
    briefly = {
        "distill": hsivi_diffusers.distill,
        "trained_teacher": lambda network, batch, _, *rest: teachers.trained_teacher(network, batch, 5, *rest),
        "train_classifier": functools.partial(getattr(module, "train_classifier", print), updates=4),
    }
    for constant, value in (constants | {key: briefly[key] for key in briefly if hasattr(module, key)}).items():
        monkeypatch.setattr(module, constant, value)
    folders = [f"--output_dir={tmp_path / 'runs'}", f"--results_dir={tmp_path}"]
    monkeypatch.setattr(sys, "argv", [name, *arguments, *folders, *(miniature if "images" in name else [])])
    module.main()
    assert table_rows(tmp_path / f"{table}.md")
