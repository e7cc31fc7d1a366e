"""What loads is what was saved, or loading says why it is not."""

import json
import re
import shutil
from pathlib import Path

import peft
import pytest
import torch
from diffusers import DDPMScheduler, DiffusionPipeline
from safetensors.torch import save_file
from torch import nn
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, HSIVIPipeline
from tests.models import Plain, latents, record, rows_of, tiny_conditioned_unet, tiny_dit, tiny_unet, weights

V5 = Path(__file__).parents[1] / "formats" / "v5" / "dial"


class Flagged(Plain):
    def __init__(self, gain=1.0):
        super().__init__((4,))
        self.gain = gain

    def forward(self, x, timesteps):
        return super().forward(self.gain * x, timesteps)


class Merging(nn.Linear):
    """It adds its adapter to its weight in eval mode, as loralib's layers do."""

    merged = False

    def train(self, mode=True):
        if mode == self.merged:
            self.weight.data, self.merged = self.weight.data + (-0.1 if mode else 0.1), not mode
        return super().train(mode)


def saved(network, folder, **options):
    pipe = HSIVIPipeline.from_teacher((network, DDPMScheduler(clip_sample=False)), 2, **options)
    pipe.save_pretrained(folder)
    return pipe


def by_diffusers_alone(folder, **options):
    return DiffusionPipeline.from_pretrained(folder, trust_remote_code=True, **options)


@pytest.mark.parametrize("load", [HSIVIPipeline.from_pretrained, by_diffusers_alone])
def test_a_network_that_was_built_with_another_flag_is_refused(load, tmp_path):
    pipe = saved(Flagged(), tmp_path, sample_shape=(4,))
    assert_close(latents(load(tmp_path, unet=Flagged()), 2), latents(pipe, 2))
    with pytest.raises(ValueError, match=r"unet differs by .* teacher's own arguments"):
        load(tmp_path, unet=Flagged(1.2))
    assert load(tmp_path, unet=Flagged(1.2), probes=None).unet.gain == 1.2


def test_an_adapter_that_merges_itself_is_applied_once(tmp_path):
    network = Flagged()
    network.first = Merging(5, 16)
    pipe = saved(network, tmp_path, sample_shape=(4,))
    assert_close(latents(HSIVIPipeline.from_pretrained(tmp_path, unet=network), 2), latents(pipe, 2))


def test_an_adapter_must_be_merged_before_saving(tmp_path):
    pipe = saved(tiny_conditioned_unet(), tmp_path / "plain", conditions=rows_of(3, 6))
    pipe.unet.add_adapter(peft.LoraConfig(r=2, target_modules=["to_v"], init_lora_weights=False))
    adapted = latents(pipe, condition=rows_of(3, 6)[:1])
    with pytest.raises(HSIVIError, match="fuse_lora"):
        pipe.save_pretrained(tmp_path / "styled")
    pipe.unet.fuse_lora()
    pipe.unet.unload_lora()
    pipe.save_pretrained(tmp_path / "styled")
    loaded = HSIVIPipeline.from_pretrained(tmp_path / "styled")
    assert_close(latents(loaded, condition=rows_of(3, 6)[:1]), adapted, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("load", [HSIVIPipeline.from_pretrained, by_diffusers_alone])
def test_missing_weights_end_in_words(load, tmp_path):
    saved(tiny_unet(), tmp_path)
    kept = {name: weight.clone() for name, weight in weights(tmp_path).items() if name != "conv_out.weight"}
    save_file(kept, tmp_path / "unet" / "diffusion_pytorch_model.safetensors")
    with pytest.raises(ValueError, match=r"lack conv_out\.weight|sampler's unet"):
        load(tmp_path)


def test_a_scheduler_that_was_changed_is_refused(tmp_path):
    saved(tiny_unet(), tmp_path)
    (code,) = (tmp_path / "scheduler").glob("*.py")
    code.write_text(code.read_text("utf-8") + "\nPlan._offset = lambda *_: 0.1\n", "utf-8")
    with pytest.raises(ValueError, match="scheduler differs"):
        by_diffusers_alone(tmp_path)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_train_mode_raise_no_alarm(dtype, tmp_path):
    pipe = saved(tiny_dit(), tmp_path / "full")
    assert record(tmp_path / "full", "model_index.json")["probes"].keys() == {"unet", "scheduler"}
    assert HSIVIPipeline.from_pretrained(tmp_path / "full", dtype=dtype).dtype == dtype
    pipe.to(dtype=dtype).unet.train()
    pipe.save_pretrained(tmp_path / "half")
    assert pipe.unet.training and HSIVIPipeline.from_pretrained(tmp_path / "half").dtype == torch.float32


def test_samplers_of_two_releases_work_side_by_side(tmp_path):
    older = by_diffusers_alone(V5)
    before = latents(older, 2, class_labels=1)
    ours = saved(tiny_unet(), tmp_path / "ours")
    newer = by_diffusers_alone(tmp_path / "ours")
    assert_close(latents(older, 2, class_labels=1), before)

    by_diffusers_alone(V5)
    assert_close(latents(newer, 2), latents(ours, 2))
    for name, pipe, origin in (("older", older, V5), ("newer", newer, tmp_path / "ours")):
        pipe.save_pretrained(tmp_path / name)
        codes = [{file.name: file.read_bytes() for file in each.rglob("*.py")} for each in (tmp_path / name, origin)]
        assert codes[0] == codes[1]


def test_saving_over_an_older_sampler_leaves_only_the_present_code(tmp_path):
    HSIVIPipeline.from_pretrained(V5).save_pretrained(folder := shutil.copytree(V5, tmp_path / "again"))
    index = json.loads((folder / "model_index.json").read_text())
    assert {file.stem for file in folder.rglob("*.py")} == {index["_class_name"][0], index["scheduler"][0]}


def test_the_calls_of_other_pipelines_get_an_answer(tmp_path):
    pipe = saved(tiny_unet(), tmp_path)
    with pytest.raises(HSIVIError, match=re.escape("takes no prompt")):
        pipe("an astronaut")
    seen = []

    def stop(pipeline, step, timestep, tensors):
        seen.append((pipeline.num_timesteps, tensors["pred_original_sample"]))
        pipeline._interrupt = True

    x = latents(pipe, callback_on_step_end=stop, callback_on_step_end_tensor_inputs=["pred_original_sample"])
    assert len(seen) == 1 and seen[0][0] == 2 and torch.equal(x, seen[0][1])
    assert not torch.equal(latents(pipe), x)
