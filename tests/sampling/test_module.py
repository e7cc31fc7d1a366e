"""The whole sampler as one module."""

import onnxruntime
import pytest
import torch
from diffusers import FlowMatchEulerDiscreteScheduler
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map

from hsivi_diffusers import HSIVIError, HSIVIPipeline, distill
from tests.models import KINDS, QUICK, rows_of, seeded, student_pipeline, teacher_of, tiny_decoder, tiny_unet

pytestmark = [pytest.mark.filterwarnings("ignore::FutureWarning"), pytest.mark.xdist_group("module")]


@pytest.fixture(scope="module", params=["latent upscaler", "dit", "paths"])
def case(request, tmp_path_factory):
    """A module of fewer steps than its sampler has, its arguments, and what the pipeline draws from the same noise."""
    if request.param in KINDS:
        teacher, (_, options, given) = teacher_of(request.param), KINDS[request.param]
    else:
        teacher = tiny_unet(in_channels=2), FlowMatchEulerDiscreteScheduler()
        options, given = {"conditions": rows_of(1, 8, 8)}, {"condition": rows_of(1, 8, 8)[:2]}
    pipe = distill(
        teacher, output_dir=tmp_path_factory.mktemp("run"), min_steps=1, **QUICK | options | {"num_steps": 3}
    )
    if request.param not in KINDS:
        pipe = HSIVIPipeline(pipe.unet, pipe.scheduler, tiny_decoder().eval())
    module, generator = pipe.as_module(2), seeded()
    noise = torch.stack([torch.randn(2, *pipe.sample_shape, generator=generator) for _ in range(2)], 1)
    output_type = "pt" if len(pipe.sample_shape) == 3 else "latent"
    return (
        module,
        {"noise": noise} | given,
        pipe(2, seeded(), num_inference_steps=2, output_type=output_type, **given)[0],
    )


@torch.no_grad()
def test_it_draws_what_the_pipeline_does_and_compiles_whole(case):
    module, arguments, expected = case
    assert_close(module(**arguments), expected)
    torch.compiler.reset()
    assert_close(torch.compile(module, backend="eager", fullgraph=True)(**arguments), expected)


@torch.no_grad()
def test_it_is_exported_for_any_batch_and_runs_under_onnx_runtime(case):
    module, arguments, expected = case
    batches = tree_map(lambda _: {0: torch.export.Dim.DYNAMIC}, arguments)
    program = torch.export.export(module, (), arguments, dynamic_shapes=batches)
    assert_close(program.module()(**arguments), expected)
    model = torch.onnx.export(program, verbose=False, optimize=False).model_proto
    session = onnxruntime.InferenceSession(model.SerializeToString())
    inputs = {
        each.name: rows[[1, 0, 1]].numpy()
        for each, rows in zip(session.get_inputs(), tree_leaves(arguments), strict=True)
    }
    assert_close(torch.from_numpy(session.run(None, inputs)[0]), expected[[1, 0, 1]], atol=1e-4, rtol=0)


def test_bad_input_is_explained():
    pipe = student_pipeline(2)[1]
    with pytest.raises(HSIVIError, match="2 to 4 steps"):
        pipe.as_module(1)
    with pytest.raises(HSIVIError, match="output_type cannot be 'pil'"):
        pipe.as_module(output_type="pil")
    with pytest.raises(ValueError, match=r"shape \(N, 4, 1, 8, 8\)"):
        pipe.as_module()(torch.zeros(2, 1, 8, 8))
    with pytest.raises(ValueError, match="takes noise: pass those"):
        pipe.as_module()(torch.zeros(2, 4, 1, 8, 8), torch.zeros(2))
