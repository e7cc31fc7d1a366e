"""Hierarchical semi-implicit variational inference (Yu et al., NeurIPS 2023) as a Diffusers plugin.

The public interface is what `__all__` lists here and in `hsivi_diffusers.vi`, and the `hsivi` command.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hsivi_diffusers.errors import HSIVIError

if TYPE_CHECKING:
    from hsivi_diffusers.commands.distill import distill
    from hsivi_diffusers.commands.evaluate import evaluate
    from hsivi_diffusers.pipeline import HSIVIPipeline
    from hsivi_diffusers.sampling.scheduler import HSIVIScheduler

__version__ = "0.1.0"
__all__ = ["HSIVIError", "HSIVIPipeline", "HSIVIScheduler", "distill", "evaluate"]

# Imported on first use: `hsivi --help` must not wait for torch, nor sampling for the training stack.
_MODULES = {
    "distill": "commands.distill",
    "evaluate": "commands.evaluate",
    "HSIVIPipeline": "pipeline",
    "HSIVIScheduler": "sampling.scheduler",
}


def __getattr__(name: str) -> Any:
    if name == "vi":
        return import_module(f"{__name__}.vi")
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
