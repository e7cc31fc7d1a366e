import pytest
import torch
from safetensors.torch import load_file, save
from torch.testing import assert_close
from torchvision import models

from hsivi_diffusers import distill
from hsivi_diffusers.method.encoders import MEAN, RESNETS, STD, ResNet, ResNetFeatures
from tests.models import QUICK, record, resnet18, same, save_teacher, seeded, weights


@pytest.mark.parametrize(("name", "build"), [("textures", models.resnet18), ("pretrained", models.resnet50)])
@torch.no_grad()
def test_each_is_torchvisions_network(name, build):
    resnet, network = RESNETS[name], build(num_classes=1)
    images = torch.rand(2, 3, resnet.side, resnet.side, generator=seeded())
    network(images)  # This moves the statistics of its batch norms.
    stages = torch.nn.Sequential(*list(network.eval().children())[: 4 + resnet.stages])
    expected = stages((images - torch.tensor(MEAN)[:, None, None]) / torch.tensor(STD)[:, None, None])
    ours = ResNetFeatures(resnet, network.state_dict(), (-1, 1), images.device)(2 * images - 1)[-1]
    assert_close(ours, expected, atol=1e-4 * float(expected.max()), rtol=0)


def test_colour_pictures_get_its_features_unless_it_is_switched_off_or_cannot_be_had(
    hub, tmp_path, capsys, monkeypatch
):
    teacher = save_teacher(tmp_path / "teacher", in_channels=3, out_channels=3)
    for name in RESNETS:
        monkeypatch.setitem(RESNETS, name, ResNet("org/resnet", 2, 32))

    def run(name, **options):
        distill(teacher, output_dir=tmp_path / name, **QUICK | options)
        encoders = record(tmp_path / name)["encoders"]
        used = "pretrained" in encoders
        assert used == ("textures" in encoders) and "grain" in encoders
        assert used == ("ResNets" in (tmp_path / name / "README.md").read_text())
        return used, capsys.readouterr().out

    used, output = run("missing")
    assert not used and "goes on without its features" in output
    hub.add("org/resnet").commit({"model.safetensors": save(resnet18().state_dict())})
    used, output = run("on", checkpointing_steps=2)
    assert used and "--no_pretrained_features" in output
    assert not run("off", pretrained_features=False)[0]
    assert same(weights(tmp_path / "off"), weights(tmp_path / "missing"))
    assert not same(weights(tmp_path / "off"), weights(tmp_path / "on"))
    distill(resume_from_checkpoint=tmp_path / "on" / "checkpoint-2", output_dir=tmp_path / "resumed")
    assert same(*(load_file(tmp_path / name / "checkpoint-4" / "student.safetensors") for name in ("on", "resumed")))

    with monkeypatch.context() as offline:
        offline.setitem(RESNETS, "pretrained", ResNet("org/out-of-reach", 2, 32))
        distill(resume_from_checkpoint=tmp_path / "on" / "checkpoint-2", output_dir=tmp_path / "offline")
    distill(resume_from_checkpoint="latest", output_dir=tmp_path / "offline", max_train_steps=5)
    assert record(tmp_path / "offline")["cost"]["updates"] == 5
