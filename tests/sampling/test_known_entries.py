"""Entries that are given: the network sees them clean, samples keep them, and they count nowhere."""

import pytest
import torch
from diffusers import DDPMScheduler
from torch.testing import assert_close

from hsivi_diffusers import HSIVIError, HSIVIPipeline
from tests.models import Normal, distilled, latents, record, same, seeded, weights

VALUES = torch.randn(50, 2, 4, generator=seeded())
MASK = torch.rand(50, 2, 4, generator=seeded()) < 0.4
KNOWN = {"known_mask": MASK, "known_values": VALUES}


class Imputer(Normal):
    """Its output is `junk` where an entry is given."""

    def __init__(self, junk=0.0):
        super().__init__(8)
        self.junk = junk

    def forward(self, x, timesteps, known_mask):
        return super().forward(x, timesteps).masked_fill(known_mask, self.junk)


def test_neither_the_output_at_given_entries_nor_the_values_in_the_gaps_change_anything(tmp_path):
    for name, junk in (("a", 0.0), ("b", 1e3)):
        conditions = KNOWN | {"known_values": VALUES.masked_fill(~MASK, junk)}
        pipe = distilled(
            Imputer(junk), (2, 4), tmp_path / name, conditions=conditions, dataset=VALUES, num_validation_images=8
        )
    assert same(weights(tmp_path / "a"), weights(tmp_path / "b"))
    first, second = ([row["distance"] for row in record(tmp_path / name)["verdict"]["rows"].values()] for name in "ab")
    assert first == second and torch.equal(latents(pipe, condition=KNOWN), latents(pipe, condition=conditions))


def test_a_planner_sees_its_given_entries_clean_and_every_way_of_sampling_keeps_them(tmp_path):
    pipe, seen = distilled(Normal(8), (2, 4), tmp_path, conditions=KNOWN), []
    hook = pipe.unet.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    x = latents(pipe, condition=KNOWN)
    hook.remove()
    assert len(seen) == 2 and all(torch.equal(each[MASK], VALUES[MASK]) for each in (x, *seen))
    assert not torch.isclose(x[~MASK], VALUES[~MASK]).any()
    generator = seeded()
    noise = torch.stack([torch.randn(50, 2, 4, generator=generator) for _ in range(2)], 1)
    assert_close(torch.compile(pipe.as_module(), backend="eager", fullgraph=True)(noise, condition=KNOWN), x)
    assert torch.equal(latents(pipe, image=VALUES, mask_image=~MASK), x)


def test_any_sampler_inpaints_samples_of_any_shape():
    pipe = HSIVIPipeline.from_teacher((Normal(8), DDPMScheduler(clip_sample=False)), sample_shape=(2, 4))
    x = latents(pipe, image=3 * VALUES, mask_image=MASK)
    assert torch.equal(x[~MASK], 3 * VALUES[~MASK]) and 0.4 < x[MASK].std() < 1.2


@pytest.mark.parametrize("conditions", [{"known_mask": MASK}, KNOWN | {"known_mask": MASK[:, 0]}], ids=["one", "shape"])
def test_both_conditions_are_needed_in_a_samples_shape(conditions, tmp_path):
    with pytest.raises(HSIVIError, match="need both known_mask and known_values"):
        distilled(Normal(8), (2, 4), tmp_path, conditions=conditions)
