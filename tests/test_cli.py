import json
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from accelerate.state import AcceleratorState
from PIL import Image

from hsivi_diffusers import HSIVIPipeline
from hsivi_diffusers.options.commands import DEMO
from hsivi_diffusers.teachers.loading import load_teacher
from tests.manual import table_rows

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["distill", "--help"], 0, "--max_minutes"),
        (["distill", "--teacher", "./nowhere"], 1, "There is no folder ./nowhere"),
        (["distill", "--num-steps", "0"], 1, "Set --num_steps to a whole number of at least 1"),
        (["distill", "--max_minute", "1"], 1, "Did you mean --max_minutes?"),
        (["sample", "."], 1, "has no model_index.json"),
    ],
)
def test_help_and_bad_input_do_not_wait_for_torch(arguments, status, message, tmp_path):
    code = "import sys; sys.modules['torch'] = None; import hsivi_diffusers.__main__"
    result = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == status and message in result.stdout + result.stderr and "Traceback" not in result.stderr


def test_sample_writes_the_same_images_at_any_batch_size_and_in_a_grid(finished_run, tmp_path, hsivi):
    command = ["sample", finished_run, "--num_samples", 4, "--output_dir", tmp_path]
    hsivi(*command, "--batch_size", 3)
    hsivi(*command, "--grid")
    last, grid = (np.asarray(Image.open(tmp_path / name), dtype=int) for name in ("00003.png", "grid.png"))
    assert grid.shape == (16, 16) and np.abs(grid[8:, 8:] - last).max() <= 1
    assert "exists" in hsivi(*command, fails=True)


@pytest.mark.checked
def test_the_demo_is_the_trainer_on_the_embedded_teacher(tmp_path, hsivi, monkeypatch):
    short = {"max_train_steps": 2, "train_batch_size": 4, "num_validation_images": 8}
    monkeypatch.setattr("hsivi_diffusers.cli.DEMO", DEMO | short)
    output = hsivi("demo", "--output_dir", tmp_path, "--num_steps", 1, "--seed", 4)
    table = (tmp_path / "table.md").read_text()
    assert table.strip() in output and [row["Steps"] for row in table_rows(tmp_path / "table.md")] == ["12", "1", "1"]
    assert HSIVIPipeline.from_pretrained(tmp_path)().images[0].size == (28, 28)
    assert (tmp_path / "comparison.png").is_file() and Image.open(tmp_path / "samples.png").width > 800
    assert json.loads((tmp_path / "run.json").read_text())["config"]["seed"] == 4


def test_the_resumed_demo_keeps_its_own_budget(tmp_path, hsivi):
    hsivi("demo", "--output_dir", tmp_path, "--max_minutes", 0.01)
    hsivi("demo", "--output_dir", tmp_path, "--resume_from_checkpoint", "latest")
    assert json.loads((tmp_path / "run.json").read_text())["config"]["max_minutes"] == 0.01


def test_train_teacher_makes_the_embedded_architecture_and_others(tmp_path, request):
    request.addfinalizer(lambda: AcceleratorState._reset_state(True))  # A script, unlike the library, keeps it.
    for i in range(4):
        (tmp_path / "images" / str(i % 2)).mkdir(parents=True, exist_ok=True)
        Image.new("L", (28, 28), 60 * i).save(tmp_path / "images" / str(i % 2) / f"{i}.png")
    script = runpy.run_path(str(ROOT / "training" / "train_teacher.py"))

    def train(name, *flags):
        common = [f"--dataset={tmp_path / 'images'}", f"--output-dir={tmp_path / name}", "--train_batch_size=2"]
        script["train"](script["parse"]([*common, "--max_train_steps=2", *flags]))
        return load_teacher(tmp_path / name).denoiser

    def shapes(denoiser):
        return {name: weight.shape for name, weight in denoiser.state_dict().items()}

    assert shapes(train("default")) == shapes(load_teacher("hsivi:fashion-mnist").denoiser)
    other = train("other", "--class_conditional", "--resolution=8", "--prediction_type=v_prediction")
    assert (len(other.conditioning.classes.labels), other.shape) == (2, (1, 8, 8))
    assert other.schedule.prediction_type == "v_prediction"
    flow = train("flow", "--scheduler=flow", "--upscale=2", "--optimizer=muon", "--variant=fp16")
    edm = train("edm", "--scheduler=edm", "--class_conditional", "--class_dropout=0.5", "--attention")
    assert (flow.schedule.prediction_type, flow.conditioning.specs["condition"]["shape"][0]) == ("flow_prediction", 1)
    assert (edm.schedule.prediction_type, len(edm.conditioning.classes.labels)) == ("edm", 3)


def test_the_wheel_carries_what_the_package_reads(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    names = {name.removeprefix("hsivi_diffusers/") for name in zipfile.ZipFile(*tmp_path.glob("*.whl")).namelist()}
    teacher = "assets/fashion_mnist/unet/diffusion_pytorch_model.safetensors"
    assert {"py.typed", "hub/model_card_template.md", teacher} <= names


def test_one_npz_holds_the_same_pictures_as_rgb_bytes(finished_run, tmp_path, hsivi):
    for kind in ("pil", "npz"):
        hsivi("sample", finished_run, "--num_samples=3", "--output_dir", tmp_path / kind, "--output_type", kind)
    expected = np.stack([Image.open(path).convert("RGB") for path in sorted(tmp_path.glob("pil/*"))])
    with np.load(tmp_path / "npz" / "samples.npz") as stored:
        assert stored.files == ["arr_0"] and stored["arr_0"].dtype == np.uint8 and (stored["arr_0"] == expected).all()
