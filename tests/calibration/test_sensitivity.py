import pytest
import torch
from diffusers import DDPMScheduler

from hsivi_diffusers.calibration.recipes import Measurements
from hsivi_diffusers.calibration.sensitivity import measure_sensitivity
from hsivi_diffusers.hardware.devices import BatchLimit
from hsivi_diffusers.teachers.loading import load_teacher
from tests.models import fast_recipe, same, seeded, tiny_unet

DEMOS = Measurements().sensitivity


def kernel_rate(unet):
    teacher = load_teacher((unet, DDPMScheduler())).denoiser
    batches = [(x, {}) for x in teacher.noise(16, seeded(1)).split(2)]
    sensitivity = measure_sensitivity(teacher, batches, [500, 200], BatchLimit(2))
    recipe = fast_recipe(2, 16, Measurements(sensitivity=sensitivity))
    assert same(teacher.network.state_dict(), unet.state_dict())
    return recipe.student.learning_rate * recipe.student.orthogonal


@torch.no_grad()
def test_the_kernels_learning_rate_follows_the_size_of_their_weights():
    """A group norm follows each block's first convolution, so scaling all that feeds it changes no output."""
    rates = []
    for scale in (1, 10):
        unet = tiny_unet()
        for name, weight in unet.named_parameters():
            if ".conv1." in name or ".time_emb_proj." in name:
                weight *= 0.01 * scale  # So small that steps of these kernels are all that moves the output.
        rates.append(kernel_rate(unet))
    assert rates[1] / rates[0] == pytest.approx(10, rel=0.3)


@pytest.mark.parametrize("dull", ["kernels", "others"])
def test_no_learning_rate_is_over_five_times_the_demos(dull):
    demos, recipe = fast_recipe(), fast_recipe(measured=Measurements(sensitivity=DEMOS._replace(**{dull: 1})))
    adam = recipe.student.learning_rate / demos.student.learning_rate
    matrices = adam * recipe.student.orthogonal / demos.student.orthogonal
    assert (matrices if dull == "kernels" else adam) == pytest.approx(5) and max(adam, matrices) < 5.001
