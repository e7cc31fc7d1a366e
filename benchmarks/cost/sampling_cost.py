"""The latency of a sampler at batch 1 and 32: as a pipeline, as a module and under ONNX Runtime, beside its teacher.

All run in float32, and take turns. It needs an idle machine.
"""

import functools
from collections.abc import Callable

import onnxruntime
import torch

from benchmarks.cost.timing import race
from benchmarks.report import arguments, save_table
from hsivi_diffusers import HSIVIPipeline
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.hardware.devices import best_device, use_all_cores
from hsivi_diffusers.teachers.loading import load_teacher
from hsivi_diffusers.teachers.solvers import reference_solver

BATCHES, TEACHER_STEPS = (1, 32), 20


def onnx_session(module: torch.nn.Module, noise: torch.Tensor) -> Callable[[torch.Tensor], object]:
    program = torch.export.export(module, (noise,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = torch.get_num_threads()
    settings.add_session_config_entry("session.intra_op.allow_spinning", "0")  # It would slow the next in turn.
    model = torch.onnx.export(program, verbose=False).model_proto.SerializeToString()
    session = onnxruntime.InferenceSession(model, settings, onnxruntime.get_available_providers()[-1:])
    torch.testing.assert_close(
        torch.tensor(session.run(None, {"noise": noise.cpu().numpy()})[0]), module(noise).cpu(), atol=2e-3, rtol=0
    )
    return lambda noise: session.run(None, {"noise": noise.cpu().numpy()})


@torch.no_grad()
def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("sampler", help="The folder or repo id of a sampler that takes no class or condition.")
    parser.add_argument("teacher")
    parser.add_argument("--num_inference_steps", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--compile", action="store_true", help="Also time the compiled module, which takes minutes.")
    options, device = parser.parse_args(), best_device()
    use_all_cores()
    pipeline, steps = HSIVIPipeline.from_pretrained(options.sampler).to(device), options.num_inference_steps
    pipeline.set_progress_bar_config(disable=True)
    teacher, module = load_teacher(options.teacher, device=device).denoiser, pipeline.as_module(steps)
    solver, noises = reference_solver(teacher, TEACHER_STEPS, Shift()), torch.randn(max(BATCHES), *module.noise_shape)
    ways = {
        ("Teacher", TEACHER_STEPS): lambda noise: solver.on(teacher)(noise[:, 0], {}, torch.Generator()),
        ("Pipeline", steps): lambda noise: pipeline(len(noise), num_inference_steps=steps, output_type="pt"),
        ("Module", steps): module,
        ("Module, in ONNX Runtime on the CPU", steps): onnx_session(module, noises[:2].to(device)),
    }
    if options.compile:
        ways["Module, compiled", steps] = torch.compile(module, fullgraph=True, dynamic=False)
    columns = [
        race([functools.partial(way, noises[:batch].to(device)) for way in ways.values()], options.repeats)
        for batch in BATCHES
    ]
    rows = [
        [*name, *(f"{1000 * times[k]:,.1f}" for times in columns), *(f"{times[0] / times[k]:.1f}" for times in columns)]
        for k, name in enumerate(ways)
    ]
    header = ["Sampler", "Steps", *(f"{title} at batch {batch}" for title in ("ms", "Speed-up") for batch in BATCHES)]
    save_table(options.results_dir / "sampling_cost.md", header, rows)


if __name__ == "__main__":
    main()
