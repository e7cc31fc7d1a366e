"""A budget in minutes, on a clock by which only the network and the reader take time."""

import pytest
from diffusers import UNet2DModel
from PIL import Image

from hsivi_diffusers import distill
from hsivi_diffusers.data.rows import Fitted
from tests.models import QUICK, record, same, weights


class Machine:
    """The seconds so far, and those that a pass on one sample, or the reading of one row, takes."""

    seconds, each_pass, each_row = 0.0, 0.004, 0.0


@pytest.fixture
def machine(monkeypatch):
    machine, forward, read = Machine(), UNet2DModel.forward, Fitted.one

    def passing(self, sample, *arguments, **options):
        trains = self.conv_in.weight.requires_grad and self.conv_in.weight.grad is not None
        machine.seconds += len(sample) * machine.each_pass * (3 if trains else 1)
        return forward(self, sample, *arguments, **options)

    def reading(self, index):
        machine.seconds += machine.each_row
        return read(self, index)

    monkeypatch.setattr(UNet2DModel, "forward", passing)
    monkeypatch.setattr(Fitted, "one", reading)
    monkeypatch.setattr("hsivi_diffusers.budget.now", lambda: machine.seconds)
    return machine


def share_of_training(teacher, folder, machine, **options):
    """In a run of one minute, which must end on time."""
    times = []
    options |= {"num_steps": 2, "max_minutes": 1, "train_batch_size": 16}
    distill(teacher, output_dir=folder, callback=lambda state: times.append(state["seconds"]), **options)
    assert 50 < machine.seconds < 63 and record(folder)["verdict"]["rows"]
    return (times[-1] - times[0]) / 60


def test_a_run_that_slows_fourfold_ends_on_time_and_trains_for_most_of_it(teacher, tmp_path, machine, monkeypatch):
    def slow_down(budget):
        machine.each_pass *= 4
        return ""

    monkeypatch.setattr("hsivi_diffusers.budget.Budget.forecast", slow_down)
    assert share_of_training(teacher, tmp_path, machine) > 0.5


def test_slow_reading_takes_no_more_than_its_share(teacher, tmp_path, machine):
    (tmp_path / "photos").mkdir()
    for number in range(600):
        Image.effect_noise((8, 8), 90).save(tmp_path / "photos" / f"{number}.png")
    machine.each_row = 0.05
    assert share_of_training(teacher, tmp_path / "out", machine, dataset=tmp_path / "photos") > 0.5


def test_a_budget_in_updates_gives_the_same_weights_at_any_speed(teacher, quick_run, tmp_path, machine):
    machine.each_pass = 1000
    distill(teacher, output_dir=tmp_path, **QUICK)
    assert same(weights(tmp_path), weights(quick_run))
