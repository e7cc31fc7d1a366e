"""By no route do figures reach a card beside other weights than their own."""

import shutil

import pytest
from diffusers import DiffusionPipeline

from hsivi_diffusers import HSIVIPipeline
from tests.hub.cards import evaluate

pytestmark = pytest.mark.usefixtures("logged_in")
FIGURES = (b"111.00", b"14 updates", b"as trained")


@pytest.fixture
def evaluated(sampler):
    evaluate(sampler, 111.0)
    return sampler


def edited(pipe):
    pipe.unet.conv_in.bias.data += 1
    return pipe


def has_figures(repo):
    shown = [figure in repo.files["README.md"] for figure in FIGURES]
    shown += [name in repo.files for name in ("evaluation.json", "comparison.png")]
    assert len(set(shown)) == 1, shown
    return shown[0]


def saved_over(folder, repo_id, hsivi):
    edited(HSIVIPipeline.from_pretrained(folder)).save_pretrained(folder)
    hsivi("push", folder, repo_id)


def pushed_from_memory(folder, repo_id, hsivi):
    edited(HSIVIPipeline.from_pretrained(folder)).push_to_hub(repo_id)


def unet_replaced(folder, repo_id, hsivi):
    edited(HSIVIPipeline.from_pretrained(folder)).unet.save_pretrained(folder / "unet")
    hsivi("push", folder, repo_id)


def scheduler_edited(folder, repo_id, hsivi):
    path = folder / "scheduler" / "scheduler_config.json"
    path.write_text(path.read_text().replace('"eta": 0.2', '"eta": 0.9'))
    hsivi("push", folder, repo_id)


@pytest.mark.parametrize("route", [saved_over, pushed_from_memory, unet_replaced, scheduler_edited])
def test_other_weights_are_published_without_the_old_figures(route, evaluated, hub, hsivi):
    hsivi("push", evaluated, repo_id := f"org/{route.__name__}")
    assert has_figures(hub.repos[repo_id])
    route(evaluated, repo_id, hsivi)
    assert not has_figures(hub.repos[repo_id])
    assert list(evaluated.rglob("*evaluation.json"))  # Nothing is lost.


def test_the_same_weights_keep_their_figures_in_half_precision_too(evaluated, hub):
    pipe = HSIVIPipeline.from_pretrained(evaluated)
    pipe.unet.half()
    pipe.push_to_hub("org/halved")
    assert has_figures(hub.repos["org/halved"])


def test_the_community_pipeline_refuses_to_save_over_figures(evaluated, tmp_path):
    pipe = DiffusionPipeline.from_pretrained(shutil.copytree(evaluated, tmp_path / "copy"), trust_remote_code=True)
    with pytest.raises(ValueError, match="Save into another folder"):
        edited(pipe).save_pretrained(evaluated)
