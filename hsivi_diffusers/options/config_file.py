"""Config files, in YAML or JSON, as people type and save them."""

import json
import os
from pathlib import Path
from typing import Any

import yaml

from hsivi_diffusers.errors import HSIVIError
from hsivi_diffusers.options.declaring import parse_options
from hsivi_diffusers.options.distill import DistillConfig

__all__ = ["read_config"]

MAX_BYTES = 64 * 1024


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(path).expanduser()
    text = _read_text(path)
    try:
        is_json = path.suffix.lower() == ".json" and text.lstrip().startswith("{")
        pairs = json.loads(text, object_pairs_hook=list) if is_json else _yaml_pairs(text, path)
    except json.JSONDecodeError as error:
        raise HSIVIError(f"{path}, line {error.lineno}, is not valid JSON ({error.msg}). Mend that line.") from None
    except (yaml.YAMLError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "unreadable characters")
        place = f"{path}, line {mark.line + 1}," if mark else path
        raise HSIVIError(f"{place} is not valid YAML ({problem}). Write one `option: value` on each line.") from None
    keys = [key for key, _ in pairs]
    if repeated := next((key for key in keys if keys.count(key) > 1), None):
        raise HSIVIError(f"{repeated} is set twice in {path}. Remove one.")
    return parse_options(DistillConfig, dict(pairs), f" in {path}")


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise HSIVIError(f"Cannot read the config file {path} ({error.strerror}). Check --config.") from None
    if len(data) > MAX_BYTES:
        raise HSIVIError(f"{path} is over the {MAX_BYTES // 1024} KiB limit for a config file. Check --config.")
    try:
        # The rule for JSON serves YAML too: a byte-order mark, or else the place of the zero bytes, or else UTF-8.
        return data.decode(json.detect_encoding(data)).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise HSIVIError(f"{path}, line {line}, is in a legacy encoding. Save the file as UTF-8.") from None


def _yaml_pairs(text: str, path: Path) -> list[tuple[str, Any]]:
    """Values stay text, for their option's type to read: YAML would take `1e-4` for a word and `no` for false."""
    root = yaml.compose(text.replace("\t", " "), yaml.SafeLoader)
    if root is None:
        return []
    if not isinstance(root, yaml.MappingNode) or not all(isinstance(key, yaml.ScalarNode) for key, _ in root.value):
        raise HSIVIError(f"{path} does not hold options. Write one `option: value` on each line.")

    def value(node: yaml.Node) -> Any:
        if isinstance(node, yaml.SequenceNode) and all(isinstance(each, yaml.ScalarNode) for each in node.value):
            return [each.value for each in node.value]
        if not isinstance(node, yaml.ScalarNode):
            return []
        return None if node.tag.endswith(":null") else node.value

    return [(key.value, value(node)) for key, node in root.value]
