"""Our own copy of a network, from its files or from a user's object, and checks that the copy is a true one."""

import copy
import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from diffusers import ConfigMixin
from safetensors import safe_open
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.pipeline_hsivi import settings_of, stock_class, stock_name
from hsivi_diffusers.storage.samplers import shards
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.kinds import WRAPPER

_WRAPPERS = re.compile(r"^(?:_orig_mod\.|module\.)+")  # Of `torch.compile`, and of data parallelism.


def _wrapped_state(weights: Path) -> dict[str, torch.Tensor] | None:
    """The tensors under their bare names, if their names carry a wrapper's prefix."""
    if weights.suffix == ".bin":
        state = torch.load(weights, "cpu", weights_only=True)  # It reads tensors, and runs no code.
    else:
        with safe_open(weights, "pt") as file:
            state = load_file(weights) if any(map(_WRAPPERS.match, file.keys())) else {}
    return {_WRAPPERS.sub("", key): value for key, value in state.items()} if any(map(_WRAPPERS.match, state)) else None


def load_model(model_class: Any, weights: Path, variant: str | None) -> Any:
    """The model in float32."""
    try:
        if state := _wrapped_state(weights):
            model = model_class.from_config(model_class.load_config(weights.parent))
            missing = model.load_state_dict(state, strict=False).missing_keys
        else:
            model, report = model_class.from_pretrained(
                weights.parent, variant=variant, use_safetensors=weights.suffix != ".bin", output_loading_info=True
            )
            missing = report["missing_keys"]
    except Exception as error:  # torch, pickle, zipfile and Diffusers each raise their own.
        raise HSIVIError(
            f"{weights} is truncated, holds more than weights, or does not fit its config.json ({first_line(error)}). "
            "Download or copy the model again."
        ) from error
    if missing:
        raise HSIVIError(f"{weights} lacks {min(missing)} and so does not fit its config.json. Copy the model again.")
    return model.float()


def load_stored(network: Any, sampler: Path, variant: str | None = None, component: str = "unet") -> Any:
    """Fill a network, which may be of a user's own class, with the weights of one of a sampler's components."""
    files = shards(sampler / component, variant)
    state = {name: weight for file in files for name, weight in load_file(file).items()}
    network.load_state_dict(state)
    return network


def unwrap(network: Any) -> Any:
    """What `torch.compile` and data parallelism wrap."""
    if isinstance(network, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrap(network.module)
    return unwrap(network._orig_mod) if hasattr(network, "_orig_mod") else network


def own_copy(module: Any) -> Any:
    """A float32 copy of a user's module, with any LoRA merged, and without Accelerate's mixed precision."""
    hooked = any(hasattr(part, "_hf_hook") or hasattr(part, "_diffusers_hook") for part in module.modules())
    if hooked or any(weight.is_meta for weight in module.parameters()):
        raise HSIVIError(
            f"The teacher's {type(module).__name__} is offloaded, so its weights cannot be copied. Load it again "
            "without offloading, or give its folder or repo id."
        )
    if not all(isinstance(value, Tensor) for value in module.state_dict().values()):
        raise HSIVIError(
            f"The teacher's {type(module).__name__} has extra state, and a sampler's files hold only tensors. Keep "
            "that state in buffers, or out of its state_dict."
        )
    if complex_weights := [name for name, weight in module.named_parameters() if weight.is_complex()]:
        raise HSIVIError(
            f"The teacher's {complex_weights[0]} is complex, and only real weights can be trained. Store it as "
            "torch.view_as_real(weight), and use torch.view_as_complex in forward."
        )
    try:
        own = copy.deepcopy(module)
        own.float()
    except (RuntimeError, TypeError) as error:
        raise HSIVIError(
            f"The teacher's {type(module).__name__} cannot be copied ({first_line(error)}). Build it again from its "
            "state dict; in place of torch's older weight_norm, use torch.nn.utils.parametrizations.weight_norm."
        ) from error
    if isinstance(own, ConfigMixin):
        own.register_to_config(**settings_of(module))
    for part in own.modules():
        if (forward := vars(part).pop("_original_forward", None)) is not None:
            del part.forward
            if getattr(forward, "__func__", None) is not type(part).forward:
                part.forward = forward
    if any(hasattr(part, "get_base_layer") for part in own.modules()):
        return _merged(own).requires_grad_(True)  # PEFT froze the base weights, which now hold the adapters.
    return own


def _merged(module: Any) -> Any:
    """PEFT's adapters may be under its own model, or injected into layers."""
    if hasattr(module, "merge_and_unload"):
        module = module.merge_and_unload()
    for name, child in module.named_children():
        if hasattr(child, "get_base_layer") and hasattr(child, "merge"):
            if not child.merged and not child.disable_adapters:
                child.merge()
            setattr(module, name, child.get_base_layer())
        else:
            setattr(module, name, _merged(child))
    vars(module).pop("peft_config", None)
    vars(module).pop("_hf_peft_config_loaded", None)
    return module


@torch.no_grad()
def trial(denoiser: Denoiser, count: int = 2) -> Tensor:
    """The network's output for a sample at a low level, and by default for another at a high one."""
    x, conditions = denoiser.blank(count)
    timesteps = torch.tensor([len(denoiser.abar) // 4, len(denoiser.abar) - 1][:count], device=denoiser.device)
    try:
        output = denoiser.output(x, timesteps, conditions)
    except (torch.OutOfMemoryError, HSIVIError):
        raise
    except Exception as error:  # The user's own code may raise anything.
        widths = getattr(getattr(denoiser.network, "config", None), "block_out_channels", [0])
        stride = 2 ** (len(widths) - 1) if stock_name(denoiser.network) else 1
        if any(size % stride for size in denoiser.shape[1:]):
            raise HSIVIError(
                f"The teacher's UNet cannot take its sample_size of {denoiser.shape[1:]}. Set that in its config to "
                f"the size it was trained on, a multiple of {stride}."
            ) from error
        if re.search(r"Half|[Ff]loat16", str(error)):
            raise HSIVIError(
                f"The teacher's {type(denoiser.network).__name__} casts to half precision for itself, and its copy "
                f"has float32 weights ({first_line(error)}). Build it without that, as with use_fp16=False, and let "
                "--mixed_precision choose."
            ) from error
        raise _cannot_call(denoiser, count, f"{type(error).__name__}: {first_line(error)}") from error
    if output.shape != x.shape:
        raise _cannot_call(denoiser, count, f"it gave shape {tuple(output.shape)}")
    return output


def allow_backward(denoiser: Denoiser) -> None:
    """A backward pass of the network's own, as in OpenAI's attention, may need all its weights to ask for gradients."""
    try:
        with torch.enable_grad():
            x, output = denoiser.probe()
            torch.autograd.grad(output.sum(), x, allow_unused=True)
    except RuntimeError:
        denoiser.requires_grad_(True)  # If that is not the cause, the run's rehearsal names it.


def _cannot_call(denoiser: Denoiser, count: int, reason: str) -> HSIVIError:
    x, conditions = denoiser.blank(count)
    arguments = [f"x {tuple(x.shape)}", f"timesteps ({count},)"]
    arguments += [f"{name}={tuple(rows.shape)}" for name, rows in conditions.items()]
    return HSIVIError(
        f"The teacher's {type(denoiser.network).__name__} fails on {', '.join(arguments)} ({reason}). Check "
        f"sample_shape and conditions. {WRAPPER}"
    )


class _Uses(TorchFunctionMode):
    """Notes whether any operation is given one of these weights."""

    def __init__(self, weights: Iterable[Tensor]) -> None:
        super().__init__()
        self.weights, self.used = {id(weight) for weight in weights}, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.used |= any(id(argument) in self.weights for argument in (*args, *(kwargs or {}).values()))
        return func(*args, **kwargs or {})


def uses_any(denoiser: Denoiser, weights: Iterable[Tensor]) -> bool:
    """Whether a pass through the network does."""
    with _Uses(weights) as uses:
        trial(denoiser)
    return uses.used


def check_independent(denoiser: Denoiser, original: nn.Module) -> None:
    """A patch that is a closure still points at the original after copying, so a student would never train there."""
    if uses_any(denoiser, original.parameters()):
        raise HSIVIError(
            "The teacher is patched with a function that holds on to its own modules, so it cannot be copied. Bind "
            "the patch with types.MethodType and use `self` in it, or write a subclass."
        )


@torch.no_grad()
def is_custom(model: Any, output: Callable[[Any], Tensor]) -> bool:
    """Whether Diffusers' own class, built from what is saved of the model, gives another `output` than it does."""
    expected = output(model)
    try:
        with torch.random.fork_rng([]):
            stock = stock_class(model).from_config(json.loads(model.to_json_string()))
        stock.load_state_dict(model.state_dict())
        actual = output(stock.to(model.device).eval())
    except (RuntimeError, TypeError, ValueError):
        return True
    return not torch.allclose(actual, expected, rtol=0, atol=1e-3 * float(expected.std()))


def custom_parts(denoiser: Denoiser, decoder: Any) -> tuple[str, ...]:
    """The names of a sampler's components that could not be built from their files."""

    def with_network(network: nn.Module) -> Tensor:
        return trial(Denoiser(network, denoiser.schedule, denoiser.shape, denoiser.conditioning))

    custom = {"unet": not stock_name(denoiser.network) or is_custom(denoiser.network, with_network)}
    if decoder is not None:
        custom["vqvae"] = is_custom(decoder, lambda model: model.decode(denoiser.blank(1)[0])[0])
    return tuple(name for name in custom if custom[name])
