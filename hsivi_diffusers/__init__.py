"""Hierarchical semi-implicit variational inference (Yu et al., NeurIPS 2023) as a Diffusers plugin.

The public interface is what `__all__` lists here and in `hsivi_diffusers.vi`, and the `hsivi` command.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hsivi_diffusers.errors import HSIVIError

if TYPE_CHECKING:
    from hsivi_diffusers.evaluation.evaluate import evaluate
    from hsivi_diffusers.evaluation.metrics import Draw, energy_score
    from hsivi_diffusers.method.critic import CriticTerm
    from hsivi_diffusers.method.moment_term import MomentTerm
    from hsivi_diffusers.method.solver_term import SolverTerm
    from hsivi_diffusers.method.terms import Batch, Term
    from hsivi_diffusers.pipeline import HSIVIPipeline
    from hsivi_diffusers.scheduling_hsivi import HSIVIScheduler
    from hsivi_diffusers.training.distiller import Distiller, default_terms
    from hsivi_diffusers.training.run import distill

__version__ = "0.1.0"
__all__ = [
    "Batch",
    "CriticTerm",
    "Distiller",
    "Draw",
    "HSIVIError",
    "HSIVIPipeline",
    "HSIVIScheduler",
    "MomentTerm",
    "SolverTerm",
    "Term",
    "default_terms",
    "distill",
    "energy_score",
    "evaluate",
]

# Imported on first use: `hsivi --help` must not wait for torch, nor sampling for the training stack.
_MODULES = {
    "Batch": "method.terms",
    "CriticTerm": "method.critic",
    "Distiller": "training.distiller",
    "Draw": "evaluation.metrics",
    "HSIVIPipeline": "pipeline",
    "HSIVIScheduler": "scheduling_hsivi",
    "MomentTerm": "method.moment_term",
    "SolverTerm": "method.solver_term",
    "Term": "method.terms",
    "default_terms": "training.distiller",
    "distill": "training.run",
    "energy_score": "evaluation.metrics",
    "evaluate": "evaluation.evaluate",
}


def __getattr__(name: str) -> Any:
    if name == "vi":
        return import_module(f"{__name__}.vi")
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
