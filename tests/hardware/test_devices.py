"""Hardware that is only simulated here: its rules, its precision and its memory."""

import types

import pytest
import torch
from diffusers import DDPMScheduler, UNet2DModel
from torch.utils.flop_counter import FlopCounterMode

from hsivi_diffusers import Distiller, distill
from hsivi_diffusers.calibration.recipes import Measurements
from hsivi_diffusers.hardware.devices import BatchLimit, Cost, accelerator_batch_size, capacity, count_cost, no_swapping
from hsivi_diffusers.hardware.precision import DTYPES, choose_precision, rounding_error, tf32
from hsivi_diffusers.method.trainer import Trainer
from tests.models import QUICK, RUN, fast_recipe, flags, record, same, tiny_unet, weights

CUDA = torch.device("cuda")
# Multiprocessors, compute capability and memory.
GPUS = {"GTX 1080": (20, 6, 8e9), "T4": (40, 7, 16e9), "A100": (108, 8, 40e9)}
CIFAR10 = Cost(weights=35_700_000, flops=12 * 10**9, activations=13 * 10**6, modules=261)
CELEBA_HQ = Cost(weights=114_000_000, flops=500 * 10**9, activations=600 * 10**6, modules=430)


@pytest.fixture
def gpu(monkeypatch):
    def install(name):
        count, major, memory = GPUS[name]
        properties = types.SimpleNamespace(multi_processor_count=count, major=major, total_memory=memory)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda *_: properties)
        monkeypatch.setattr(
            torch.cuda, "is_bf16_supported", lambda including_emulation=True: major >= 8 or including_emulation
        )
        return capacity(CUDA)

    return install


@pytest.mark.parametrize(("name", "precision"), [("GTX 1080", "no"), ("T4", "fp16"), ("A100", "bf16")])
def test_each_gpu_gets_the_precision_that_it_is_fast_in(name, precision, gpu):
    gpu(name)
    assert choose_precision(CUDA, width=128) == precision


def test_large_samples_are_never_rounded_by_more_than_the_floor_of_their_gap(gpu):
    gpu("A100")
    sizes = [3 * side**2 for side in (32, 64, 256)]
    assert [choose_precision(CUDA, 128, values=values) for values in sizes] == ["bf16", "fp16", "fp16"]
    for values in sizes:
        rounding = rounding_error(DTYPES[choose_precision(CUDA, 128, values=values)])
        assert fast_recipe(measured=Measurements(values=values)).matching.gap_floor > 2 * rounding
    asked_for = Measurements(values=sizes[-1], rounding=rounding_error(torch.bfloat16))
    assert fast_recipe(measured=asked_for).matching.gap_floor == pytest.approx(2 * 7e-6, rel=0.1)


def test_the_batch_obeys_its_estimate_of_memory(gpu):
    batches = [
        accelerator_batch_size(CELEBA_HQ, gpu("T4")._replace(memory=size), True, 4) for size in (8e9, 25e9, 48e9)
    ]
    assert batches == [1, 2, 4]


@pytest.mark.parametrize(
    "words",
    [
        "GET was unable to find an engine to execute this computation",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "cuDNN error: CUDNN_STATUS_NOT_SUPPORTED",
        "MPS backend out of memory",
    ],
)
def test_halving_knows_each_librarys_words_for_a_lack_of_memory(words):
    def work(size, words=words):
        if size > 2:
            raise RuntimeError(words)
        return size

    assert BatchLimit(8).run(work) == 2
    with pytest.raises(RuntimeError, match="shapes"):
        BatchLimit(8).run(lambda size: work(size, "The shapes differ"))


def test_a_mac_is_held_to_its_working_set_for_the_length_of_a_run(monkeypatch):
    fractions = []
    monkeypatch.setattr(torch.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "set_per_process_memory_fraction", fractions.append)
    with no_swapping(torch.device("mps")):
        assert fractions == [1]
    assert fractions == [1, 1.7]


def test_the_batch_grows_with_the_gpu_and_shrinks_with_the_teacher(gpu):
    t4, a100 = (
        [accelerator_batch_size(cost, gpu(name), True, 4) for cost in (CIFAR10, CELEBA_HQ)] for name in ("T4", "A100")
    )
    assert a100[0] > t4[0] > 16 > a100[1] >= t4[1]
    assert accelerator_batch_size(CIFAR10, gpu("A100")._replace(memory=4e9), True, 4) < a100[0]


def test_a_networks_arithmetic_is_counted_as_torch_counts_it():
    unet, x = tiny_unet(), torch.zeros(1, 1, 8, 8)
    with FlopCounterMode(display=False) as counter:
        unet(x, 1)
    assert count_cost(unet, lambda: unet(x, 1)).flops == counter.get_total_flops()


def test_tf32_is_allowed_on_cuda_alone_and_only_for_a_while():
    for device, inside in ((CUDA, "high"), (torch.device("cpu"), "highest")):
        with tf32(device):
            assert torch.get_float32_matmul_precision() == inside
        assert torch.get_float32_matmul_precision() == "highest"


def test_a_teacher_that_overflows_in_fp16_runs_in_float32(tmp_path, capsys):
    unet = tiny_unet()
    unet.conv_in.weight.data *= 1e6
    distill((unet, DDPMScheduler()), output_dir=tmp_path, **QUICK | {"mixed_precision": "fp16"})
    assert "overflows in fp16" in capsys.readouterr().out and record(tmp_path)["cost"]["dropped_gradients"] == 0


def test_gradients_that_keep_overflowing_end_fp16_for_good(teacher, tmp_path, capsys, monkeypatch):
    forward = UNet2DModel.forward

    def overflowing(self, *arguments, **options):
        (output,) = forward(self, *arguments, **options)
        return (1e30 * output if output.requires_grad and output.dtype == torch.float16 else output,)

    monkeypatch.setattr(UNet2DModel, "forward", overflowing)
    options = {"warmup_ratio": 0, "num_validation_images": 0}
    distill(teacher, output_dir=tmp_path, **QUICK | {"mixed_precision": "fp16", "max_train_steps": 30} | options)
    dropped = record(tmp_path)["cost"]["dropped_gradients"]
    assert "overflows in fp16" in capsys.readouterr().out and not same(weights(tmp_path), weights(teacher))
    distill(output_dir=tmp_path, resume_from_checkpoint="latest", max_train_steps=33)
    assert (
        record(tmp_path)["cost"]["dropped_gradients"] == dropped
        and record(tmp_path)["chosen"]["mixed_precision"] == "no"
    )


@pytest.mark.parametrize("from_update", [0, 6])
def test_a_run_that_runs_out_of_memory_goes_on_with_half_the_batch(from_update, teacher, tmp_path, hsivi, monkeypatch):
    forward, update, updates = UNet2DModel.forward, Distiller.step, []

    def cramped(self, sample, *arguments, **options):
        if len(sample) > 3 and len(updates) >= from_update:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return forward(self, sample, *arguments, **options)

    monkeypatch.setattr(UNet2DModel, "forward", cramped)
    monkeypatch.setattr(Distiller, "step", lambda *arguments: updates.append(0) or update(*arguments))
    options = RUN | {"train_batch_size": 8, "checkpointing_steps": 14}
    output = hsivi("distill", "--teacher", teacher, "--output_dir", tmp_path, *flags(options))
    assert (
        "Going on with 2" in output
        and record(tmp_path)["cost"]["updates"] == 14
        and record(tmp_path)["verdict"]["rows"]
    )


def test_a_run_that_cannot_fit_one_sample_ends_in_advice(teacher, tmp_path, hsivi, monkeypatch):
    monkeypatch.setattr(Trainer, "_match", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    output = hsivi("distill", "--teacher", teacher, "--output_dir", tmp_path, *flags(QUICK), fails=True)
    assert "--gradient_checkpointing" in output and "bf16" not in output
