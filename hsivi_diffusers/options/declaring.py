"""How an option is declared, as a field of a dataclass, and how a value from a flag, a keyword or a file is read."""

import math
import os
import reprlib
import typing
from collections.abc import Mapping
from dataclasses import Field, field, fields
from numbers import Number
from pathlib import Path
from typing import Any, Literal

import yaml

from hsivi_diffusers.errors import HSIVIError, suggestion

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def option(
    default: Any,
    group: str,
    help: str,
    *,
    low: float = 0,
    high: float = math.inf,
    fixed: bool = False,
    aliases: tuple[str, ...] = (),
    objects: bool = False,
) -> Any:
    """
    Args:
        low, high: The bounds of a number.
        fixed: Whether it shapes the weights, so cannot change when a run is resumed.
        aliases: Its names in Diffusers' training scripts.
        objects: Whether Python may give it as an object, in place of a path.
    """
    metadata = {"low": low, "high": high, "fixed": fixed, "aliases": aliases, "objects": objects}
    return field(default=default, metadata={"group": group, "help": help} | metadata)


def declared(config: type) -> dict[str, Field]:
    return {each.name: each for each in fields(config)}


def _annotation(option: Field) -> Any:
    """The option's type when it is not None."""
    parts = typing.get_args(option.type)
    return parts[0] if type(None) in parts else option.type


def takes_several(option: Field) -> bool:
    return typing.get_origin(_annotation(option)) is tuple


def option_type(option: Field) -> tuple[type, tuple[str, ...]]:
    """The type of each of an option's values, and its choices if it has any."""
    annotation = typing.get_args(_annotation(option))[0] if takes_several(option) else _annotation(option)
    return (str, typing.get_args(annotation)) if typing.get_origin(annotation) is Literal else (annotation, ())


def _convert(option: Field, value: Any) -> Any:
    """The value in the option's type, from that type or from text. Raises ValueError with what was expected."""
    kind, choices = option_type(option)
    text = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    if kind is bool:
        if text.strip().lower() not in _BOOLEANS:
            raise ValueError("true or false")
        return _BOOLEANS[text.strip().lower()]
    if choices:
        if text.strip().lower() not in choices:
            raise ValueError("one of " + ", ".join(choices))
        return text.strip().lower()
    if kind is str:
        if not text or not isinstance(value, str | os.PathLike | Number):
            raise ValueError("a name or a path")
        return text
    low, high = option.metadata["low"], option.metadata["high"]
    try:
        number = int(text) if text.isdecimal() else float(text)
    except ValueError:
        number = math.nan
    if not (low <= number <= high and number < math.inf and (kind is float or number == int(number))):
        bounds = f" of at least {low}" if low >= 0 else ""
        if high < math.inf:
            bounds = f" from {low} to {high}"
        raise ValueError(f"a {'whole ' if kind is int else ''}number{bounds}")
    return kind(number)


def _convert_each(option: Field, value: Any) -> tuple[Any, ...]:
    """From one value, a list, or text with commas between the values."""
    values = value if isinstance(value, list | tuple) and value else str(value).strip("[]() ").split(",")
    return tuple(_convert(option, each.strip() if isinstance(each, str) else each) for each in values)


def parse_options(config: type, options: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    """Check and convert options from flags, a file or keywords. `-` stands for `_`, and None for not given."""
    parsed, known = {}, declared(config)
    aliases = {alias: name for name, each in known.items() for alias in each.metadata["aliases"]}
    for key, value in options.items():
        name = key.strip().removeprefix("--").replace("-", "_")
        if (name := aliases.get(name, name)) not in known:
            raise HSIVIError(f"Unknown option {key!r}{where}. {suggestion(name.lower(), known)}")
        if name in parsed:
            raise HSIVIError(f"{name} is set twice{where}. Remove one.")
        several = takes_several(known[name])
        if isinstance(value, list | tuple | dict) and not several:
            raise HSIVIError(f"{name}{where} holds several values. Set it to one.")
        if value is not None:
            try:
                parsed[name] = (_convert_each if several else _convert)(known[name], value)
            except ValueError as expected:
                remedy = f"Set --{name} to {expected}{', or to several with commas between them' if several else ''}."
                raise HSIVIError(f"{name}{where} cannot be {reprlib.repr(value)}. {remedy}") from None
    return parsed


def set_objects_aside(config: type, options: dict[str, Any], mark: str) -> dict[str, Any]:
    """Take out the options that are given as objects, and leave the `mark` in their place."""
    names = {
        key: name
        for name, each in declared(config).items()
        if each.metadata["objects"]
        for key in (name, *each.metadata["aliases"])
    }
    keys = [key for key in options if key in names and not isinstance(options[key], str | os.PathLike | Number | None)]
    objects = {names[key]: options[key] for key in keys}
    options.update(dict.fromkeys(keys, mark))
    return objects


MAX_BYTES = 64 * 1024


def read_config(config: type, path: str | os.PathLike[str]) -> dict[str, Any]:
    """The options in a YAML or JSON file, as text: YAML itself would take `1e-4` for a word and `no` for false."""
    path = Path(path).expanduser()
    try:
        if path.stat().st_size > MAX_BYTES:
            raise HSIVIError(f"{path} is over the {MAX_BYTES // 1024} KiB limit for a config file. Check --config.")
        root = yaml.compose(path.read_bytes(), _Loader)
    except OSError as error:
        raise HSIVIError(f"Cannot read the config file {path} ({error.strerror}). Check --config.") from None
    except yaml.reader.ReaderError as error:
        raise HSIVIError(f"{path} cannot be decoded ({error.reason}). Save the file as UTF-8.") from None
    except (yaml.YAMLError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "it is nested too deeply")
        place = f"{path}, line {mark.line + 1}," if mark else path
        raise HSIVIError(f"{place} is not valid YAML ({problem}). Write one `option: value` on each line.") from None
    if root is None:
        return {}
    if not isinstance(root, yaml.MappingNode) or not all(isinstance(key, yaml.ScalarNode) for key, _ in root.value):
        raise HSIVIError(f"{path} does not hold options. Write one `option: value` on each line.")
    keys = [key.value for key, _ in root.value]
    if repeated := next((key for key in keys if keys.count(key) > 1), None):
        raise HSIVIError(f"{repeated} is set twice in {path}. Remove one.")
    return parse_options(config, {key.value: _text_of(node) for key, node in root.value}, f" in {path}")


class _Loader(yaml.SafeLoader):
    """It reads a tab as a space. YAML forbids most tabs, but people type them, and JSON is indented with them."""

    def peek(self, index: int = 0) -> str:
        return super().peek(index).replace("\t", " ")


def _text_of(node: yaml.Node) -> str | list[str] | None:
    if isinstance(node, yaml.SequenceNode) and all(isinstance(each, yaml.ScalarNode) for each in node.value):
        return [each.value for each in node.value]
    if not isinstance(node, yaml.ScalarNode):
        return []
    if node.tag.endswith(":null"):
        return None
    # JSON writes a character beyond the first 65,536 as two surrogates.
    return node.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
