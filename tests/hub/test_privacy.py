"""A push gives no row away."""

import functools
import json
import shutil
from pathlib import Path

import pytest
import torch
from diffusers import DDPMScheduler, DiffusionPipeline
from torch import nn
from torch.testing import assert_close

from hsivi_diffusers import Distiller, HSIVIError, HSIVIPipeline, distill, evaluate
from hsivi_diffusers.bridge import PAPER_ABAR
from tests.models import QUICK, Normal, distilled, seeded, tiny_unet

pytestmark = pytest.mark.usefixtures("logged_in")
ROWS = torch.randn(40, 16, generator=seeded()).sign()


def prior_of(pipe):
    return pipe.scheduler.config.prior, pipe.scheduler.config.regressions


def test_the_prior_owes_nothing_to_the_data_set(tmp_path):
    """The rows are in another order and sign, so that the noise levels, which follow their spread, are the same."""
    rows = torch.randn(100, 16, generator=seeded()) / 2
    rows[3] = 5
    network, folders = Normal(16, std=0.5), (tmp_path / "a", tmp_path / "b")
    first, second = (
        distilled(network, (16,), folder, dataset=x) for folder, x in zip(folders, (rows, -rows), strict=True)
    )
    assert first.scheduler.config.levels[-1] == second.scheduler.config.levels[-1]
    assert prior_of(first) == prior_of(second) and prior_of(first)[0]


def test_an_unusual_picture_leaves_no_trace_in_the_priors_colour():
    def prior(odd):
        rows = 0.2 * torch.randn(40, 1, 4, 4, generator=seeded())
        rows[3:5] = odd
        options = {"sample_shape": (1, 4, 4), "dataset": rows, "pictures": True, "max_train_steps": 1}
        distiller = Distiller((Normal(16, std=0.2), DDPMScheduler()), **options)
        assert distiller.data
        return distiller.student.prior

    assert_close(prior(0.5).mean, prior(0.9).mean, atol=1e-6, rtol=0)


def test_no_row_of_conditions_lies_in_the_span_of_the_priors_weights(tmp_path):
    codes = (torch.rand(40, 200, generator=seeded()) < 0.3).float()
    mixing = torch.randn(200, 64, generator=seeded(1)) / 10
    pipe = distilled(Normal(64, lambda c: c @ mixing), (64,), tmp_path, conditions={"c": codes})
    stored = {name: torch.tensor(values) for name, values in prior_of(pipe)[1]["c"].items()}
    span, offsets = torch.linalg.svd(stored["weights"], full_matrices=False).U, codes - stored["centre"]
    assert ((offsets @ span).norm(dim=1) / offsets.norm(dim=1)).max() < 0.6


def test_an_unusual_condition_leaves_no_trace(tmp_path):
    rows = torch.cat([torch.randn(40, 2, generator=seeded()), torch.zeros(40, 2)], 1)
    rows[5, 2:] = 77
    pipe = distilled(Normal(4, lambda c: c), (4,), tmp_path, conditions={"c": rows})
    stored = prior_of(pipe)[1]["c"]
    assert stored["centre"][2:] == [0, 0] and not torch.tensor(stored["weights"])[2:].any()


@pytest.mark.parametrize("rows", [ROWS[:2], ROWS[:9], ROWS[:3].repeat(30, 1)], ids=["2", "9", "repeated"])
def test_a_few_conditions_get_no_prior(rows, tmp_path):
    assert prior_of(distilled(Normal(16, lambda c: c), (16,), tmp_path, conditions={"c": rows})) == (None, None)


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


@pytest.mark.parametrize("jitter", [0, 1e-4, 1e-2])
def test_a_condition_that_most_rows_share_shows_in_no_number(jitter, tmp_path):
    voice, others = torch.randn(32, generator=seeded(1)), torch.randn(200, 32, generator=seeded(2))
    voices = torch.cat([voice + jitter * others[:180], others[180:]])
    rows = torch.cat([torch.randn(200, 4, generator=seeded(3)), voices], 1)
    pipe = distilled(Normal(4, lambda c: c[:, :4]), (4,), tmp_path, conditions={"c": rows})
    stored = prior_of(pipe)[1]["c"]
    for numbers in [torch.tensor(stored["centre"]), *torch.tensor(stored["weights"]).T]:
        assert torch.cosine_similarity(numbers[4:], voice, 0).abs() < 0.6


def test_each_condition_needs_distinct_rows_of_its_own(tmp_path):
    conditions = {"speaker": ROWS[:1].expand(40, -1), "text": ROWS}
    assert (
        prior_of(distilled(Normal(16, lambda speaker, text: text), (16,), tmp_path, conditions=conditions))[0] is None
    )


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
