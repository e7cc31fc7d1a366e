"""Join the sampling code into one file that needs only torch and Diffusers: the community pipeline."""

import ast
import functools
from pathlib import Path

__all__ = ["community_source"]

SOURCES = (
    "storage/version.py",
    "core/prediction.py",
    "core/blocks.py",
    "core/prior.py",
    "core/layers.py",
    "sampling/pixels.py",
    "sampling/network.py",
    "sampling/arguments.py",
    "sampling/editing.py",
    "sampling/scheduler.py",
    "sampling/module.py",
    "sampling/community.py",
)
HEADER = '''"""The HSIVI community pipeline: a few-step sampler that needs only torch and Diffusers.

    pipe = DiffusionPipeline.from_pretrained(repo_id, trust_remote_code=True)

Generated from the hsivi-diffusers package by `python -m hsivi_diffusers.sampling.bundle`. Edit that, not this.
"""
# ruff: noqa: B008, E501, I001
'''


@functools.cache
def community_source() -> str:
    """The text of `pipelines/pipeline_hsivi.py`: the modules' outside imports, merged, and then their definitions."""
    modules: set[str] = set()
    names: dict[str, set[str]] = {}
    bodies = []
    for source in SOURCES:
        text = (Path(__file__).parents[1] / source).read_text(encoding="utf-8")
        for node in ast.parse(text).body:
            if isinstance(node, ast.Import):
                modules.update(map(ast.unparse, node.names))
            elif isinstance(node, ast.ImportFrom) and node.module and not node.module.startswith("hsivi_diffusers"):
                names.setdefault(node.module, set()).update(map(ast.unparse, node.names))
            elif ast.unparse(node).startswith("__all__"):
                bodies.append("\n".join(text.splitlines()[node.end_lineno :]).strip())
    imports = [f"import {module}" for module in sorted(modules)]
    imports += [f"from {module} import {', '.join(sorted(names[module]))}" for module in sorted(names)]
    source = "\n\n\n".join([HEADER + "\n" + "\n".join(imports), *bodies]) + "\n"
    return source.replace("CommunityPipeline", "HSIVIPipeline")  # The name that `model_index.json` gives it.


if __name__ == "__main__":
    Path("pipelines/pipeline_hsivi.py").write_text(community_source(), encoding="utf-8")
