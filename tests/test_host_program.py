"""The package lives in someone else's program, and leaves that as it found it."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from diffusers import DDPMPipeline, DiffusionPipeline

from hsivi_diffusers import distill, vi
from tests.models import QUICK, same, seeded, student_pipeline, weights

pytestmark = pytest.mark.checked


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    assert torch.get_default_dtype() == torch.float64
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def inference_mode():
    with torch.inference_mode():
        yield


@pytest.mark.parametrize("setting", ["float64", "inference_mode"])
def test_distilling_gives_the_same_weights_under_any_of_torchs_settings(setting, quick_run, teacher, tmp_path, request):
    loaded = DDPMPipeline.from_pretrained(teacher)
    request.getfixturevalue(setting)
    distill(loaded, output_dir=tmp_path, **QUICK)
    assert same(weights(tmp_path), weights(quick_run))


@pytest.mark.parametrize("setting", ["float64", "inference_mode"])
@pytest.mark.filterwarnings("ignore:POOR FIT")
def test_fitting_works_under_any_of_torchs_settings(setting, request):
    request.getfixturevalue(setting)
    centre = torch.tensor([3.0, -1.0])
    draws = vi.fit(lambda x: -(x - centre).square().sum(1), 2, steps=3, progress=False).sample(2000, seeded())
    torch.testing.assert_close(draws.mean(0), centre, atol=0.1, rtol=0)


def test_accelerates_state_is_left_as_it_was_found(teacher, tmp_path):
    distill(teacher, output_dir=tmp_path / "before", **QUICK)
    try:
        accelerator = Accelerator(mixed_precision="bf16", gradient_accumulation_steps=3)
        distill(teacher, output_dir=tmp_path / "after", **QUICK)
        assert (accelerator.mixed_precision, accelerator.gradient_accumulation_steps) == ("bf16", 3)
    finally:
        AcceleratorState._reset_state(True)


def drawn(pipe, steps=None, **options):
    return pipe(1, seeded(), num_inference_steps=steps, output_type="latent", **options).images


def test_a_call_is_not_changed_by_another_threads():
    pipe = student_pipeline(1)[1]
    with ThreadPoolExecutor(1) as other:
        shared = drawn(pipe, 2, callback_on_step_end=lambda *_: other.submit(drawn, pipe, 4).result() is None or {})
    assert torch.equal(shared, drawn(pipe, 2))


def test_a_pipeline_that_diffusers_loaded_can_be_pickled_also_after_another_was_loaded(tmp_path):
    (own := student_pipeline(1)[1]).save_pretrained(tmp_path)
    for pipe in (own, *[DiffusionPipeline.from_pretrained(tmp_path, trust_remote_code=True) for _ in range(2)]):
        assert torch.equal(drawn(pickle.loads(pickle.dumps(pipe)), 3), drawn(own, 3))
