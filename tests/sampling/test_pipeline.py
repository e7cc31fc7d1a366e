import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler, DDPMPipeline, DDPMScheduler, UNet2DModel
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, HSIVIPipeline, HSIVIScheduler
from hsivi_diffusers.storage.layout import FORMAT_VERSION
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import as_trained, seeded, shaken, student_of, tiny_unet


def untrained(prediction_type="v_prediction", **changes):
    """With v-prediction a random network's samples stay in range, so that comparing them means something."""
    return HSIVIPipeline.from_teacher(
        (tiny_unet(**changes), DDPMScheduler(prediction_type=prediction_type, clip_sample=False))
    )


@torch.no_grad()
def loop(unet, scheduler, generator):
    scheduler.set_timesteps(len(scheduler.timesteps))
    x = torch.randn(2, 1, 8, 8, generator=generator)
    for t in scheduler.timesteps:
        x = scheduler.step(unet(x, t).sample, t, x, generator=generator).prev_sample
    return x


@pytest.mark.parametrize("prediction_type", ["epsilon", "v_prediction", "sample"])
@torch.no_grad()
def test_the_untrained_sampler_is_ddim(prediction_type):
    pipe, generator = untrained(prediction_type), seeded()
    ddim = DDIMScheduler(clip_sample=False, prediction_type=prediction_type)
    x = torch.randn(2, 1, 8, 8, generator=generator)
    for t, t_next in [(800, 512), (512, 288), (288, 128), (128, 32), (32, 0)]:
        # DDIMScheduler steps evenly, so give it a schedule of these two levels alone.
        ddim.alphas_cumprod = DDPMScheduler().alphas_cumprod[[t_next, t]]
        ddim.set_timesteps(1000)
        noise = torch.randn(x.shape, generator=generator) if t_next else torch.zeros_like(x)
        x = ddim.step(pipe.unet(x, t).sample, 1, x, eta=0.2, variance_noise=noise).prev_sample
    assert_close(loop(pipe.unet, pipe.scheduler, seeded()), x, rtol=1e-4, atol=1e-4)
    assert_close(pipe(2, seeded(), output_type="pt").images, (x / 2 + 0.5).clamp(0, 1), rtol=0, atol=1e-4)


@pytest.mark.parametrize("variance", ["shared", "per_layer", "isotropic"])
def test_stock_classes_and_the_stored_scheduler_sample_what_was_trained(variance, tmp_path):
    teacher = load_teacher((tiny_unet(), DDPMScheduler(prediction_type="v_prediction", clip_sample=False)))
    student = shaken(student_of(teacher.denoiser, [3], 800, 0.2, variance))
    HSIVIPipeline(student.denoiser.network, student.scheduler()).save_pretrained(tmp_path)
    unet = UNet2DModel.from_pretrained(tmp_path, subfolder="unet")
    scheduler = HSIVIScheduler.from_config(HSIVIScheduler.from_pretrained(tmp_path, subfolder="scheduler").config)
    generator = seeded()
    trained = as_trained(student, teacher.denoiser.noise(2, generator), generator)
    assert_close(loop(unet, scheduler, seeded()), trained, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("channels", "mode"), [(1, "L"), (3, "RGB")])
def test_output_types_agree(channels, mode):
    pipe = untrained(in_channels=channels, out_channels=channels, sample_size=(4, 8))
    pil, array, tensor = (pipe(2, seeded(), output_type=kind, return_dict=False)[0] for kind in ("pil", "np", "pt"))
    assert (pil[0].mode, pil[0].size, array.shape) == (mode, (8, 4), (2, 4, 8, channels))
    assert 0 <= array.min() < array.max() <= 1
    assert_close(torch.from_numpy(array).permute(0, 3, 1, 2), tensor)
    assert np.array_equal(np.asarray(pil[1]), (array[1] * 255).round().squeeze())


def test_an_image_depends_on_its_own_generator_alone():
    pipe = untrained()
    batch = pipe(generator=[seeded(1), seeded(2), seeded(3)], output_type="pt").images
    assert_close(batch[1:2], pipe(generator=[seeded(2)], output_type="pt").images, atol=1e-5, rtol=0)


def test_latents_fix_the_start_but_not_the_path():
    pipe, latents = untrained(), torch.randn(3, 1, 8, 8, generator=seeded(5))
    a, b, c = (pipe(latents=latents, generator=seeded(seed), output_type="pt").images for seed in (0, 0, 1))
    assert len(a) == 3 and torch.equal(a, b) and not torch.equal(a, c)


def test_the_callback_sees_each_step_and_can_change_it():
    seen = []

    def callback(pipe, step, timestep, tensors):
        seen.append((step, int(timestep)))
        return {"latents": torch.zeros_like(tensors["latents"])}

    images = untrained()(output_type="pt", callback_on_step_end=callback).images
    assert seen == list(enumerate([800, 512, 288, 128, 32])) and (images == 0.5).all()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_gives_nearly_the_same_images(dtype):
    pipe = untrained()
    full, half = pipe(2, seeded(), output_type="np").images, pipe.to("cpu", dtype)(2, seeded(), output_type="np").images
    assert pipe.unet.dtype == dtype and 0 < np.abs(full - half).mean() < 0.02


def test_class_labels_reach_the_network():
    pipe = untrained(num_class_embeds=3)
    images = pipe(generator=[seeded(), seeded()], class_labels=[0, 2], output_type="pt").images
    assert not torch.allclose(images[0], images[1], atol=1e-4)
    assert_close(pipe(generator=[seeded()], class_labels=2, output_type="pt").images[0], images[1], atol=1e-5, rtol=0)
    for labels in (None, 3, [0.5]):
        with pytest.raises(ValueError, match="from 0 to 2"):
            pipe(class_labels=labels)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_inference_steps": 50}, "trained for 5 steps"),
        ({"output_type": "jpeg"}, "output_type"),
        ({"batch_size": 0}, "one or more"),
        ({"batch_size": 3, "generator": [seeded()]}, "same number"),
        ({"latents": torch.zeros(1, 3, 8, 8)}, r"shape \(N, 1, 8, 8\)"),
        ({"class_labels": 1}, "not class-conditional"),
        ({"condition": torch.zeros(1, 8, 8)}, "takes no condition"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        untrained()(**arguments)


def test_a_newer_format_is_refused(sampler):
    path = sampler / "scheduler" / "scheduler_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(HSIVIError, match=r"scheduler_config.json.*Upgrade"):
        HSIVIPipeline.from_pretrained(sampler)
    with pytest.raises(ValueError, match="Upgrade"):
        HSIVIScheduler.from_pretrained(sampler, subfolder="scheduler")


def test_a_stock_scheduler_is_refused_wherever_it_comes_in(tmp_path):
    with pytest.raises(HSIVIError, match=r"distill.*from_teacher"):
        HSIVIPipeline.from_pipe(DDPMPipeline(tiny_unet(), DDPMScheduler()))
    pipe = untrained()
    pipe.scheduler = DDIMScheduler()
    for use in (pipe, lambda: pipe.save_pretrained(tmp_path / "out")):
        with pytest.raises(HSIVIError, match="cannot run with a DDIMScheduler"):
            use()
    assert not (tmp_path / "out").exists()


def test_latent_output_is_the_end_of_the_chain_as_it_is():
    pipe = untrained("epsilon", in_channels=8, out_channels=8)
    seen = []
    latents = pipe(2, output_type="latent", callback_on_step_end=lambda *step: seen.append(step[3]["latents"])).images
    assert torch.equal(latents, seen[-1]) and latents.abs().max() > 1
    with pytest.raises(HSIVIError, match='output_type="latent"'):
        pipe()


def test_a_teacher_is_not_mistaken_for_a_sampler(teacher):
    with pytest.raises(HSIVIError, match="not an HSIVI sampler"):
        HSIVIPipeline.from_pretrained(teacher)


def test_the_unet_compiles_with_no_graph_break():
    pipe = untrained()
    expected = pipe(2, seeded(), output_type="pt").images
    pipe.unet = torch.compile(pipe.unet, backend="eager", fullgraph=True)
    assert_close(pipe(2, seeded(), output_type="pt").images, expected)


def test_sampling_imports_no_training_code(finished_run):
    code = "import sys, hsivi_diffusers as h; h.HSIVIPipeline.from_pretrained(sys.argv[1])(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code, finished_run], capture_output=True, check=True).stdout.split()
    unwanted = {
        b"hsivi_diffusers.method",
        b"hsivi_diffusers.training.run",
        b"hsivi_diffusers.evaluation.evaluator",
        b"datasets",
        b"cleanfid",
    }
    assert b"hsivi_diffusers.pipeline" in modules and not unwanted & set(modules)
