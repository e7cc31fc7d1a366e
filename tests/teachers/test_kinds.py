"""Any denoising network, through the public interface."""

import json

import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from diffusers import DDPMPipeline, DDPMScheduler, DiffusionPipeline
from peft import LoraConfig, get_peft_model, inject_adapter_in_model
from PIL import Image
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, HSIVIPipeline, distill, evaluate
from hsivi_diffusers.teachers.conditioning import Usage
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import (
    KINDS,
    QUICK,
    Plain,
    flags,
    latents,
    record,
    rows_of,
    same,
    seeded,
    teacher_of,
    tiny_decoder,
    tiny_dit,
    tiny_unet,
    weights,
)


def drawn(pipe, **given):
    return pipe(2, seeded(), output_type="latent", **given).images


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.checked
def test_each_kind_is_distilled_judged_stored_and_evaluated(kind, tmp_path):
    (build, options, given), teacher = KINDS[kind], teacher_of(kind)
    pipe = distill(teacher, output_dir=tmp_path, min_steps=1, num_validation_images=8, **QUICK | options)
    assert pipe.scheduler.config.plans and pipe.verdict["rows"]["student-1"]["distance"] > 0
    assert len(Image.open(tmp_path / "samples.png").convert("L").getcolors()) > 2
    trained = weights(tmp_path / "checkpoint-4", "student")
    assert any(not trained[f"denoiser.network.{name}"].equal(old) for name, old in teacher[0].state_dict().items())

    own = {"unet": build()} if isinstance(teacher[0], Plain) else {}
    assert_close(drawn(HSIVIPipeline.from_pretrained(tmp_path, **own), **given), drawn(pipe, **given))
    assert weights(tmp_path).keys() == teacher[0].state_dict().keys()

    again = {name: options[name] for name in options.keys() & {"conditions", "null_condition"}}
    table = evaluate(pipe, teacher=teacher, features="views", num_samples=8, baselines="none", **again)
    assert [row["steps"] for row in table["rows"] if row["role"] == "student"] == [2, 1]


@pytest.mark.parametrize("kind", ["dit", "series"])
def test_diffusers_other_networks_load_from_a_repo_and_so_do_their_samplers(kind, hub, logged_in, tmp_path, hsivi):
    DDPMPipeline(*teacher_of(kind)).save_pretrained(tmp_path / "teacher")
    hub.add(f"teachers/{kind}", tmp_path / "teacher")
    hsivi("distill", f"--teacher=teachers/{kind}", "--output_dir", tmp_path / "out", *flags(QUICK))
    hsivi("push", tmp_path / "out", f"org/{kind}")
    pipes = (
        HSIVIPipeline.from_pretrained(f"org/{kind}"),
        DiffusionPipeline.from_pretrained(f"org/{kind}", trust_remote_code=True),
    )
    assert_close(*(drawn(pipe, **KINDS[kind][2]) for pipe in pipes))


@torch.no_grad()
def test_a_plain_modules_weights_go_back_into_a_loop_of_its_owners(tmp_path):
    build, options, given = KINDS["paths"]
    pipe, network = distill(teacher_of("paths"), output_dir=tmp_path, **QUICK | options), build()
    network.load_state_dict(weights(tmp_path))
    scheduler, generator = pipe.scheduler, seeded()
    x = scheduler.condition_noise(torch.randn(2, 2, 8, generator=generator), **given)
    for t in scheduler.timesteps:
        output = network(scheduler.scale_model_input(x, t), t.expand(2), given["class_labels"], **given["condition"])
        x = scheduler.step(output, t, x, generator).prev_sample
    assert_close(x, drawn(pipe, **given))
    assert {path.suffix for path in tmp_path.rglob("*.*")} <= {".json", ".safetensors", ".md", ".py", ".png"}


@pytest.mark.parametrize("null", [torch.ones(3), None], ids=["a row", "left out"])
def test_guidance_works_on_any_condition(null):
    class Optional(Plain):
        def forward(self, x, timesteps, scene=None):
            return super().forward(x, timesteps, scene=torch.ones(len(x), 3) if scene is None else scene)

    usage = Usage({"scene": rows_of(3)}, guidance_scale=3, null_condition={"scene": null}, sample_shape=(4,))
    teacher = load_teacher((network := Optional((4,), 3), DDPMScheduler()), usage).denoiser
    x, t, scenes = rows_of(4), torch.full((20,), 500), rows_of(3)
    assert_close(teacher(x, t, {"scene": scenes}), 3 * network(x, t, scenes) - 2 * network(x, t))


def test_every_weight_matrix_takes_orthogonalised_steps(tmp_path):
    """Adam keeps moments only for the weights that it moves."""
    network, _ = teacher = teacher_of("dit")
    distill(teacher, output_dir=tmp_path, **QUICK)
    state = weights(tmp_path / "checkpoint-4", "critic_optimizer")
    moved = [moment.shape for name, moment in state.items() if name.endswith("exp_avg")]
    assert moved and all(len(shape) == 1 or min(shape[:2]) < 8 for shape in moved)
    assert any(weight.ndim == 2 and min(weight.shape) >= 8 for weight in network.parameters())


@pytest.mark.parametrize("adapt", [get_peft_model, lambda unet, config: inject_adapter_in_model(config, unet)])
@torch.no_grad()
def test_a_lora_is_merged_into_a_copy(adapt, tmp_path):
    unet = adapt(tiny_unet(), LoraConfig(r=2, target_modules=["conv1"], init_lora_weights=False)).eval()
    before, x, t = {name: each.clone() for name, each in unet.state_dict().items()}, rows_of(1, 8, 8), torch.tensor(9)
    distill((unet, DDPMScheduler()), output_dir=tmp_path, learning_rate=0, **QUICK)
    stored = HSIVIPipeline.from_pretrained(tmp_path).unet
    assert_close(stored(x, t).sample, unet(x, t).sample, atol=1e-4, rtol=0)
    assert not torch.allclose(stored(x, t).sample, tiny_unet()(x, t).sample, atol=1e-3) and same(
        unet.state_dict(), before
    )


def test_a_teacher_from_accelerate_gives_what_the_bare_one_does(quick_run, tmp_path, request):
    request.addfinalizer(lambda: AcceleratorState._reset_state(True))
    accelerator = Accelerator(mixed_precision="bf16")
    unet = accelerator.unwrap_model(accelerator.prepare(tiny_unet()))
    distill((unet, DDPMScheduler()), output_dir=tmp_path, **QUICK)
    assert same(weights(tmp_path), weights(quick_run)) and record(tmp_path, "model_index.json")["unet"][0]


class Sigmas(Plain):
    def forward(self, x, *, sigma):
        return x


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        (Plain((3,)), {}, "Set sample_shape"),
        (Plain((3,)), {"sample_shape": (4,)}, "Check sample_shape.*another-convention"),
        (Sigmas((3,)), {"sample_shape": (3,)}, "TypeError.*write a wrapper"),
        (Plain((3,), 3), {"sample_shape": (3,), "conditions": rows_of(3)}, "must name each condition"),
        (Plain((3,), 3), {"sample_shape": (3,), "conditions": {"scene": rows_of(3), "y": [0, 1]}}, "number of rows"),
        (Plain((3,), 3), {"sample_shape": (3,), "conditions": {"scene": rows_of(3)}, "guidance_scale": 2}, "--null_co"),
    ],
)
def test_a_network_that_cannot_be_called_leads_to_the_remedy(network, options, message, tmp_path):
    with pytest.raises(HSIVIError, match=message):
        distill((network, DDPMScheduler()), output_dir=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_dit_loads_from_its_published_layout_and_any_synonym_names_a_class(tmp_path):
    tiny_dit().save_pretrained(tmp_path / "transformer")
    DDPMScheduler(clip_sample=False).save_pretrained(tmp_path / "scheduler")
    config = record(tmp_path, "transformer/config.json") | {
        "_class_name": "Transformer2DModel",
        "only_cross_attention": False,
    }
    (tmp_path / "transformer" / "config.json").write_text(json.dumps(config))
    names = {"0": "tench, Tinca tinca", "1": "crane", "2": "hen, chicken"}
    (tmp_path / "model_index.json").write_text(json.dumps({"_class_name": "DiTPipeline", "id2label": names}))
    assert "--guidance_scale 4" in load_teacher(tmp_path).notes[0]
    pipe = HSIVIPipeline.from_teacher(tmp_path, 1)
    assert torch.equal(latents(pipe, class_labels=["chicken", "tench"]), latents(pipe, class_labels=[2, 0]))


def test_a_module_of_ones_own_brings_its_decoder():
    teacher = Plain((1, 4, 4)), DDPMScheduler(), tiny_decoder()
    assert HSIVIPipeline.from_teacher(teacher, 1, sample_shape=(1, 4, 4))().images[0].size == (8, 8)
