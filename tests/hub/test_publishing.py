import io
import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import torch
from diffusers import DDPMPipeline, UNet2DModel
from huggingface_hub import ModelCard
from PIL import Image, ImageOps

from hsivi_diffusers import HSIVIError, HSIVIPipeline, distill
from hsivi_diffusers.storage.download import linked_files
from tests.models import QUICK, flags, record, same, save_teacher, seeded, tiny_decoder, weights
from tests.stand_in_hub import READ_TOKEN, WRITE_TOKEN

pytestmark = pytest.mark.usefixtures("logged_in")

STRANGER = """
import sys
sys.modules["hsivi_diffusers"] = None  # Importing it now fails.
import numpy, torch
from diffusers import DiffusionPipeline

for name in ("plain", "latent"):
    pipe = DiffusionPipeline.from_pretrained(f"org/{name}", trust_remote_code=True)
    numpy.save(name, pipe(batch_size=2, generator=torch.Generator().manual_seed(0), output_type="np").images)
    pipe.save_pretrained(f"saved-{name}")
"""


def images(pipe):
    return pipe(2, seeded(), output_type="np").images


def test_a_push_holds_the_pipeline_and_the_card_alone(sampler, hub, hsivi):
    (sampler / "notes.txt").write_text("private")
    output = hsivi("push", sampler, "org/contents", "--private")
    repo = hub.repos["org/contents"]
    assert repo.private and {re.sub(r"_\w{8}\.py", ".py", name) for name in repo.files} == {
        *("README.md", "samples.png", "comparison.png", "model_index.json", "pipeline_hsivi.py"),
        *("scheduler/scheduler_config.json", "scheduler/scheduling_hsivi.py"),
        *("unet/config.json", "unet/diffusion_pytorch_model.safetensors"),
    }
    assert repo.files["README.md"].count(b'("org/contents")') == 2
    assert not any(str(sampler.parents[1]).encode() in content for content in repo.files.values())
    written = b"".join(path.read_bytes() for path in sampler.rglob("*") if path.is_file())
    assert WRITE_TOKEN.encode() not in written + output.encode()


def test_both_ways_of_loading_give_the_same_images(sampler, tmp_path, hub):
    plain = HSIVIPipeline.from_pretrained(sampler)
    pipes = {"plain": plain, "latent": HSIVIPipeline(plain.unet, plain.scheduler, tiny_decoder().eval())}
    for name, pipe in pipes.items():
        pipe.push_to_hub(f"org/{name}")
    subprocess.run([sys.executable, "-c", STRANGER], cwd=tmp_path, check=True)
    for name, pipe in pipes.items():
        assert np.array_equal(np.load(tmp_path / f"{name}.npy"), images(pipe))
        for source in (f"org/{name}", tmp_path / f"saved-{name}"):
            assert np.array_equal(images(HSIVIPipeline.from_pretrained(source)), images(pipe))
    assert same(UNet2DModel.from_pretrained("org/plain", subfolder="unet").state_dict(), weights(sampler))
    assert b"14 updates" in hub.repos["org/plain"].files["README.md"]


def test_loading_takes_the_usual_options(sampler, hub, tmp_path, monkeypatch):
    repo = hub.add("org/options", sampler, private=True)
    first = repo.head
    repo.commit({})
    monkeypatch.delenv("HF_TOKEN")
    with pytest.raises(HSIVIError, match="hf auth login"):
        HSIVIPipeline.from_pretrained("org/options")
    options = {"revision": first, "cache_dir": tmp_path / "cache"}
    pipe = HSIVIPipeline.from_pretrained("org/options", token=READ_TOKEN, dtype=torch.bfloat16, **options)
    assert pipe.unet.dtype == torch.bfloat16 and (tmp_path / "cache" / "models--org--options").is_dir()
    assert not [name for name in hub.downloads if name.startswith("org/options") and name.endswith(".py")]
    assert not [name for name in hub.downloads if name.startswith("org/options/checkpoint")]
    del hub.repos["org/options"]
    assert HSIVIPipeline.from_pretrained("org/options", local_files_only=True, **options)().images
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert HSIVIPipeline.from_pretrained("org/options", **options)().images


def test_no_stored_code_is_run(sampler, finished_run):
    for name in ("pipeline_hsivi.py", "scheduler/scheduling_hsivi.py", "unet/other.py", "unet/diffusers.py"):
        (sampler / name).write_text("raise SystemExit('stored code ran')")
    index = json.loads((sampler / "model_index.json").read_text())
    (sampler / "model_index.json").write_text(json.dumps(index | {"unet": ["other", "UNet2DModel"]}))
    with pytest.raises(HSIVIError, match="custom code"):
        HSIVIPipeline.from_pretrained(sampler, trust_remote_code=True)
    (sampler / "unet" / "diffusers.py").unlink()
    pipe = HSIVIPipeline.from_pretrained(sampler, trust_remote_code=True)
    assert np.array_equal(images(pipe), images(HSIVIPipeline.from_pretrained(finished_run)))


def test_saving_with_push_to_hub_keeps_the_local_card(sampler, hub):
    (sampler / "README.md").write_text((sampler / "README.md").read_text() + "\nMy words.\n")
    HSIVIPipeline.from_pretrained(sampler).save_pretrained(sampler, push_to_hub=True, repo_id="org/saved")
    assert b"My words." in hub.repos["org/saved"].files["README.md"] == (sampler / "README.md").read_bytes()


@pytest.mark.parametrize("load", [str, DDPMPipeline.from_pretrained], ids=["by name", "loaded"])
def test_the_trainer_pushes_with_the_teachers_name_and_licence(load, teacher, tmp_path, hub):
    repo, card = hub.add("teachers/licensed", teacher), b"---\nlicense: other\nlicense_link: TERMS.txt\n---\n"
    repo.commit(repo.files | {"README.md": card, "TERMS.txt": b"Be kind."})
    hub.repos.pop("org/trained", None)
    distill(load("teachers/licensed"), output_dir=tmp_path, push_to_hub=True, hub_model_id="org/trained", **QUICK)
    files = hub.repos["org/trained"].files
    data = ModelCard(files["README.md"].decode()).data
    assert (data.base_model, data.license, files[data.license_link]) == ("teachers/licensed", "other", b"Be kind.")
    assert data.pipeline_tag == "unconditional-image-generation" and "hsivi" in data.tags


@pytest.mark.parametrize("link", ["../secret", "/etc/hostname", "run.json", "https://example.com/terms"])
def test_a_card_cannot_have_any_other_file_published(link, tmp_path):
    (tmp_path / "README.md").write_text(f"---\nlicense_link: {link}\n---\n")
    assert linked_files(tmp_path) == []


def test_a_rejected_card_comes_with_the_hubs_reason(sampler, hsivi):
    card = sampler / "README.md"
    card.write_text(card.read_text().replace("---\n", "---\nlicense: unheard-of\n", 1))
    assert '"license" must be one of the known ones' in hsivi("push", sampler, "org/rejected", fails=True)


@pytest.mark.parametrize("repo_id", ["org/new", "org/read-only"])
def test_the_trainer_checks_its_right_to_write_first(repo_id, teacher, tmp_path, hub, hsivi, monkeypatch):
    hub.add("org/read-only")
    monkeypatch.setenv("HF_TOKEN", READ_TOKEN)
    options = {"teacher": teacher, "output_dir": tmp_path / "out", "hub_model_id": repo_id}
    output = hsivi("distill", "--push_to_hub", *flags(QUICK | options), fails=True)
    assert "write token" in output and READ_TOKEN not in output and not (tmp_path / "out").exists()


def test_a_failed_upload_prints_the_command_that_retries(teacher, tmp_path, hub, hsivi):
    hub.refuse_commits = True
    options = {"teacher": teacher, "output_dir": tmp_path / "it's $mine", "hub_model_id": "org/retried"}
    output = hsivi("distill", "--push_to_hub", *flags(QUICK | options), fails=True)
    hub.refuse_commits = False
    assert "Storage quota exceeded" in output and "token" not in output
    hsivi(*shlex.split(output.splitlines()[-1])[1:])
    assert HSIVIPipeline.from_pretrained("org/retried")().images


def test_a_pull_request_needs_no_right_to_write(sampler, hub):
    hub.add("org/theirs")
    address = HSIVIPipeline.from_pretrained(sampler).push_to_hub("org/theirs", token=READ_TOKEN, create_pr=True)
    assert address.endswith("/discussions/1")


def test_a_private_push_does_not_land_in_a_public_repo(sampler, hub, hsivi):
    repo = hub.add("org/public")
    assert "is public" in hsivi("push", sampler, "org/public", "--private", fails=True) and not repo.files


def test_edits_made_on_the_hub_survive_a_push(sampler, hub, hsivi):
    def edit_on_hub(words):
        repo = hub.repos["org/edited"]
        repo.commit(repo.files | {"README.md": repo.files["README.md"] + words})

    hsivi("push", sampler, "org/edited")
    edit_on_hub(b"\nWritten on the Hub.\n")
    hsivi("push", sampler, "org/edited")
    assert b"Written on the Hub." in hub.repos["org/edited"].files["README.md"]
    edit_on_hub(b"\nMore.\n")
    (sampler / "README.md").write_text((sampler / "README.md").read_text() + "\nWritten at home.\n")
    assert "edited both" in hsivi("push", sampler, "org/edited", fails=True)


def shows(repo, level):
    """Whether any picture in the repo has a block of this gray."""
    pictures = [Image.open(io.BytesIO(content)) for name, content in repo.files.items() if name.endswith(".png")]
    return any((np.asarray(picture.convert("L")) == level).sum() > 4 * 56**2 for picture in pictures)


@pytest.mark.parametrize("given", ["dataset", "conditions"])
def test_no_image_or_condition_of_a_users_is_sent_unasked(given, tmp_path, hub, hsivi):
    teacher = save_teacher(tmp_path / "teacher", in_channels=1 + (given == "conditions"))
    mine, repo_id = {given: [ImageOps.expand(Image.new("L", (6, 6), 201), 1)] * 50}, f"org/own-{given}"
    pipe = distill(teacher, output_dir=(folder := tmp_path / "out"), num_validation_images=8, **QUICK | mine)
    for push in (lambda: hsivi("push", folder, repo_id), lambda: pipe.push_to_hub(repo_id)):
        push()
        assert not shows(hub.repos[repo_id], 201)
    if given == "conditions":
        assert b".png" not in hub.repos[repo_id].files["README.md"]
        hsivi("push", folder, repo_id, "--push_user_data")
        assert shows(hub.repos[repo_id], 201)


def test_an_earlier_releases_picture_of_the_data_stays_at_home(sampler, hsivi):
    Image.new("L", (8, 8)).save(sampler / "comparison.png")
    (sampler / "run.json").write_text(json.dumps(record(sampler) | {"dataset": {"name": "shoes"}}))
    assert "keeps back comparison.png" in hsivi("push", sampler, "org/earlier", "--dry_run")


def test_a_dry_run_lists_what_a_push_sends_and_sends_nothing(sampler, hub, hsivi):
    listed = re.findall(r"^  (\S+) \(", hsivi("push", sampler, "org/dry", "--dry_run"), re.MULTILINE)
    assert "org/dry" not in hub.repos
    assert listed == re.findall(r"^  (\S+) \(", hsivi("push", sampler, "org/dry"), re.MULTILINE)
    assert set(listed) == set(hub.repos["org/dry"].files)


def test_a_push_never_replaces_another_model(teacher, sampler, tmp_path, hub, hsivi):
    before = (repo := hub.add("org/butterflies", teacher)).head
    command = "distill", "--teacher=org/butterflies", "--push_to_hub", "--hub_model_id=org/butterflies"
    assert "holds another model" in hsivi(*command, "--output_dir", tmp_path / "out", fails=True)
    assert "holds another model" in hsivi("push", sampler, "org/butterflies", fails=True) and repo.head == before


@pytest.mark.parametrize("earlier", [{"variant": "fp16"}, {"max_shard_size": "5KB"}], ids=["variant", "shards"])
def test_no_earlier_weights_outlive_a_save_or_a_push(earlier, teacher, tmp_path, hub):
    pipe, where = HSIVIPipeline.from_teacher(teacher), {"push_to_hub": True, "repo_id": f"org/{min(earlier)}"}
    pipe.save_pretrained(tmp_path, **earlier, **where)
    pipe.unet.conv_in.bias.data += 1
    pipe.save_pretrained(tmp_path, **where)
    pushed = {name.removeprefix("unet/") for name in hub.repos[where["repo_id"]].files if name.startswith("unet/")}
    assert (
        pushed
        == {path.name for path in tmp_path.glob("unet/*")}
        == {"config.json", "diffusion_pytorch_model.safetensors"}
    )
