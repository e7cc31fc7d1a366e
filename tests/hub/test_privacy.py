"""A push gives no row away."""

import functools
import json
import shutil
from pathlib import Path

import pytest
import torch
from diffusers import DDPMScheduler, DiffusionPipeline
from torch import nn
from torch.utils._pytree import tree_leaves

from hsivi_diffusers import Distiller, HSIVIError, HSIVIPipeline, distill, evaluate
from hsivi_diffusers.bridge import PAPER_ABAR
from tests.models import QUICK, Normal, distilled, seeded, tiny_unet

pytestmark = pytest.mark.usefixtures("logged_in")
ROWS = torch.randn(40, 16, generator=seeded()).sign()


def prior_of(pipe):
    return pipe.scheduler.config.prior, pipe.scheduler.config.regressions


def test_the_prior_owes_nothing_to_the_data_set(tmp_path):
    """The rows have another sign, so that the noise levels, which follow their spread, are the same."""
    rows = torch.randn(100, 16, generator=seeded()) / 2
    rows[3] = 5
    first, second = (distilled(Normal(16, std=0.5), (16,), tmp_path / str(k), dataset=k * rows) for k in (1, -1))
    assert prior_of(first) == prior_of(second) and prior_of(first)[0]


def test_a_config_has_no_number_for_any_entry_of_a_condition_or_of_its_samples(tmp_path):
    def sizes(width):
        rows = torch.randn(1, width, generator=seeded()).expand(40, -1)
        pipe = distilled(Normal(width, lambda c: c), (width,), tmp_path / str(width), conditions={"c": rows})
        return len(tree_leaves(dict(pipe.scheduler.config)))

    assert sizes(4) == sizes(32)


def test_whole_numbers_are_not_listed(tmp_path):
    ages = 18 + 2 * torch.arange(30)
    pipe = distilled(Normal(2, lambda age: age[:, None] / 50), (2,), tmp_path / "a", conditions={"age": ages})
    assert pipe.scheduler.config.classes is None and pipe(condition=torch.tensor([33]), output_type="pt").images.any()
    teacher, labels = (tiny_unet(num_class_embeds=9), DDPMScheduler()), {"class_labels": torch.tensor([2, 7, 7])}
    pipe = distill(teacher, output_dir=tmp_path / "b", conditions=labels, **QUICK)
    assert pipe.scheduler.config.classes["labels"] == [*range(9)]


class Memory(nn.Module):
    """It has learnt its rows by heart."""

    def __init__(self):
        super().__init__()
        self.one = nn.Parameter(torch.ones(()))

    def forward(self, x, timesteps):
        abar = PAPER_ABAR.float()[timesteps, None]
        return self.one * (-torch.cdist(x, abar[0].sqrt() * ROWS).square() / (2 - 2 * abar)).softmax(1) @ ROWS


copier = functools.partial(
    distilled, Memory(), (16,), scheduler=DDPMScheduler(prediction_type="sample"), learning_rate=0
)


@pytest.mark.parametrize("validated", [0, 8, 64])
def test_a_sampler_that_copies_is_pushed_by_no_route_unless_its_owner_asks(validated, tmp_path, hub, hsivi):
    repo_id = f"org/copier-{validated}"
    with pytest.raises(HSIVIError, match="not pushed, since it copies"):
        copier(tmp_path / "run", dataset=ROWS, num_validation_images=validated, push_to_hub=True, hub_model_id=repo_id)
    pipe = HSIVIPipeline.from_pretrained(tmp_path / "run", unet=Memory())
    pipe.save_pretrained(tmp_path / "copy")
    alone = DiffusionPipeline.from_pretrained(tmp_path / "copy", unet=pipe.unet, trust_remote_code=True)
    for each in (pipe, alone):
        with pytest.raises(ValueError, match="push_user_data"):
            each.push_to_hub(repo_id)
    assert "--push_user_data" in hsivi("push", tmp_path / "copy", repo_id, fails=True)
    assert not hub.repos[repo_id].files
    hsivi("push", tmp_path / "copy", repo_id, "--push_user_data")
    assert "model_index.json" in hub.repos[repo_id].files


def test_copies_that_an_evaluation_finds_stop_a_push_too(tmp_path, hsivi):
    pipe = copier(tmp_path)
    options = {"dataset": ROWS, "num_samples": 32, "baselines": "none"}
    for sampler in (tmp_path, pipe):
        evaluate(sampler, teacher=(Memory(), DDPMScheduler(prediction_type="sample")), **options)
    assert "it copies" in hsivi("push", tmp_path, "org/found", fails=True)
    with pytest.raises(HSIVIError, match="it copies"):
        pipe.push_to_hub("org/found")


def test_a_run_with_data_is_not_pushed_before_it_has_been_checked(tmp_path, hsivi):
    def push(state):
        assert "have not been looked for" in hsivi("push", tmp_path, "org/early", fails=True)

    distilled(Normal(16), (16,), tmp_path, dataset=torch.randn(40, 16, generator=seeded()), callback=push)
    hsivi("push", tmp_path, "org/early")


def test_an_earlier_releases_prior_of_the_data_stays_at_home(tmp_path, hsivi):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats" / "v4" / "dial", tmp_path / "dial")
    hsivi("push", folder, "org/old", "--dry_run")
    run = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(run | {"dataset": {"name": "faces", "fingerprint": "0"}}))
    HSIVIPipeline.from_pretrained(folder).save_pretrained(tmp_path / "copy")
    for each in (folder, tmp_path / "copy"):
        assert "earlier release" in hsivi("push", each, "org/old", fails=True)


def test_a_failed_run_says_so_in_its_card_on_loading_and_on_pushing(tmp_path, hsivi, caplog):
    copier(tmp_path, dataset=ROWS)
    assert "It did not work" in (tmp_path / "README.md").read_text().partition("## Use")[0]
    assert "It did not work" in hsivi("push", tmp_path, "org/failed", "--push_user_data")
    caplog.clear()
    HSIVIPipeline.from_pretrained("org/failed", unet=Memory())
    assert "It did not work" in caplog.text


def test_a_finding_of_copies_follows_the_weights(tmp_path, monkeypatch):
    copier(tmp_path / "first", dataset=ROWS)
    monkeypatch.setattr("hsivi_diffusers.scoring.verdict.Verdict.copies", False)  # No later run finds them again.
    moved = shutil.copytree(tmp_path / "first" / "checkpoint-4", tmp_path / "moved")
    longer = {"dataset": ROWS, "max_train_steps": 5}
    for pipe in (
        copier(tmp_path / "tuned", init_from=tmp_path / "first"),
        copier(tmp_path / "resumed", resume_from_checkpoint=moved, **longer),
        copier(tmp_path / "first", resume_from_checkpoint="latest", **longer),
    ):
        with pytest.raises(HSIVIError, match="it copies"):
            pipe.push_to_hub("org/never")


def test_only_a_search_of_its_own_rows_clears_a_distillers_sampler(tmp_path, hsivi):
    teacher, (rows, others) = (Normal(16), DDPMScheduler(clip_sample=False)), torch.randn(2, 60, 16, generator=seeded())
    Distiller(teacher, sample_shape=(16,), dataset=rows, **QUICK).pipeline().save_pretrained(tmp_path)
    for dataset, count, is_cleared in ((others, 32, False), (rows, 8, False), (rows, 32, True)):
        evaluate(tmp_path, teacher=teacher, dataset=dataset, num_samples=count, baselines="none")
        hsivi("push", tmp_path, "org/checked", "--dry_run", fails=not is_cleared)


def test_a_new_repo_is_private_if_the_run_had_data_unless_its_owner_asks(tmp_path, hub, hsivi, quick_run):
    options = {"conditions": {"c": ROWS}, "push_to_hub": True, "hub_model_id": "org/by-run"}
    pipe = distilled(Normal(16, lambda c: c), (16,), tmp_path, **options)
    pipe.push_to_hub("org/by-pipeline")
    hsivi("push", tmp_path, "org/by-command")
    assert all(hub.repos[f"org/by-{way}"].private for way in ("run", "pipeline", "command"))
    hsivi("push", tmp_path, "org/asked", "--public")
    hsivi("push", tmp_path, "org/asked")
    HSIVIPipeline.from_pretrained(quick_run).push_to_hub("org/without-data")
    assert not hub.repos["org/asked"].private and not hub.repos["org/without-data"].private
