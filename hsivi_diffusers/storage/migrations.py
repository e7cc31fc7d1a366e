"""Bring files of older formats up to date, as they are read. No other code asks which version a file had.

A sampler draws the same images. A checkpoint keeps its weights and its progress, and goes on under the present recipe.
"""

import re
import zlib
from collections.abc import Mapping
from typing import Any

from hsivi_diffusers.storage import layout

TITLES = {  # Of the features, before evaluations stored them.
    "inception": ("Clean FID", "Clean KID", "clean-fid's Inception-v3, so this is the clean FID"),
    "dinov2": ("FD-DINOv2", "KD-DINOv2", "facebook/dinov2-small (this is not FID)"),
}
ROLES = {"data": "real", "teacher": "teacher", "ddim": "solver", "solver": "solver", "student": "student"}
DIAGNOSTICS = ("variety", "class_accuracy", "condition_accuracy", "copies", "speedup")


def upgrade(record: dict[str, Any]) -> dict[str, Any]:
    """A run's record, a checkpoint's state or an evaluation. Other records have not changed."""
    if record["format_version"] < 5:
        if "chosen" in record:
            _upgrade_run(record)
        elif "rows" in record and "num_samples" in record:
            _upgrade_evaluation(record)
    if record["format_version"] < 6:
        _name_dinov2(record)
        if "chosen" in record:
            _run_in_format_6(record)
        elif "rows" in record and "reference" in record:
            for row in record["rows"]:
                row["reference_samples"] = record["reference"]["count"]
    return record


def _run_in_format_6(record: dict[str, Any]) -> None:
    config = record["config"]
    config["hub_private_repo"] = config.get("hub_private_repo") or None  # False was the default, and now asks.
    config["variance"], config["weights"] = record["chosen"]["variance"], "all"
    if "parts" in record:  # A checkpoint, whose recipe, optimizers and validation begin anew.
        kept = {"student", "ema", "done", *record["terms"], "critic"} - {"moments"}
        record["parts"] = [name for name in record["parts"] if name in kept]
        for name in ("recipe", "plan", "extends"):
            record.pop(name, None)


def _name_dinov2(record: dict[str, Any]) -> None:
    """Figures on the small network once had the names that papers give those on the large one."""
    for name, value in record.items():
        if isinstance(value, dict):
            _name_dinov2(value)
        elif name in ("frechet", "distance") and value in ("FD-DINOv2", "KD-DINOv2"):
            record[name] = f"{value}-S"


def _upgrade_run(record: dict[str, Any]) -> None:
    version, config, recipe = record["format_version"], record["config"], record.pop("recipe", {})
    dataset = record.setdefault("dataset", None)
    if version < 3:
        record["chosen"]["variance"], config["pretrained_features"] = config["variance"], False
    if version < 4:
        config.setdefault("condition_first", False)
    config["variance"] = record["chosen"]["variance"]  # The student's weights have this shape.
    if dataset and (version < 4 or config.get("dataset") == "<in memory>"):  # Its rows were told apart in another way.
        dataset["fingerprint"] = None
    record["inputs"] = {"dataset": dataset["fingerprint"]} if dataset and dataset["fingerprint"] else {}
    record["encoders"], record["terms"] = list(recipe.get("view_weights", ())), []
    fitted_to_rows = recipe.get("prior_rank") and (dataset or config.get("conditions"))
    record["private"] = layout.OLD_PRIOR if fitted_to_rows else None
    if "clock" in record:  # A checkpoint, whose validation and terms are measured anew.
        record["clock"] = {name: record["clock"][name] for name in ("opening", "closing")}
        record["parts"] = ["student", "ema", "critic", "done"]
        record.pop("plan", None)
        record.pop("extends", None)
    if verdict := record.get("verdict"):
        _upgrade_verdict(verdict)


def _upgrade_faults(verdict: dict[str, Any]) -> None:
    words = {"copy": "copies", "finite": "diverged", "collapsed": "collapsed", "their class": "class"}
    for fault in verdict.setdefault("faults", []):
        fault["kind"] = next((kind for word, kind in words.items() if word in fault["finding"]), "condition")


def _upgrade_verdict(verdict: dict[str, Any]) -> None:
    _upgrade_faults(verdict)
    verdict.setdefault("recommended_steps", None)
    verdict["titles"] = {"frechet": "", "distance": "Distance", "method": verdict.get("features", "the run's own")}
    for key, row in verdict["rows"].items():
        role = ROLES[key.partition("-")[0]]
        row |= {"role": role, "sampler": row.pop("name"), "steps": row.pop("calls"), "samples": verdict["samples"]}


def _upgrade_evaluation(record: dict[str, Any]) -> None:
    if titles := record.get("titles"):
        titles["distance"] = titles.pop("kernel")
    else:
        record["titles"] = dict(zip(("frechet", "distance", "method"), TITLES[record["features"]], strict=True))
    record["verdict"] = answers = record.pop("answers", {"message": "", "recommended_steps": None})
    _upgrade_faults(answers)
    diagnosed = {(row["name"], row["calls"]): row for row in answers.pop("rows", {}).values()}
    for row in record["rows"]:
        figures = diagnosed.get((row["sampler"], row["calls"]), {}) if row.pop("answers", None) else {}
        row |= {name: value for name, value in figures.items() if name.removesuffix("_error") in DIAGNOSTICS}
        row |= {
            "steps": row.pop("calls"),
            "distance": row.pop("kernel"),
            "distance_error": row.pop("kernel_error", None),
        }
        row["role"] = {"HSIVI": "student", "Teacher": "teacher"}.get(row["sampler"], "solver")
        row.setdefault("samples", record["num_samples"])
        row.setdefault("seed", record.get("seed", 0))


def upgrade_checkpoint(record: Mapping[str, Any], parts: dict[str, dict[str, Any]], scheduler: dict[str, Any]) -> None:
    """Its tensors get today's names. Its plans follow from the `scheduler` of its best sampler, with its variances."""
    if record["format_version"] < 5:
        parts["critic"] = {f"denoiser.{name}": tensor for name, tensor in parts["critic"].items()}
    if record["format_version"] < 6:
        scheduler["log_gamma"] = parts["ema"]["log_gamma.weight"].tolist()
        parts["done"]["plans"] = parts["done"].pop("regression")
        for part in parts.keys() & {"student", "ema", "critic"}:
            parts[part] = {name: tensor for name, tensor in parts[part].items() if name.startswith("denoiser.")}


def upgrade_scheduler(
    config: Mapping[str, Any], network: Mapping[str, Any], is_latent: bool, run: Mapping[str, Any]
) -> dict[str, Any]:
    """With all that an older sampler left to its network's config and its run's record to say."""
    config = {name: value for name, value in config.items() if name != "_use_default_values"}
    if config["format_version"] < 5:
        config = _scheduler_in_format_5(config, network, is_latent, run)
    if config["format_version"] < 6:
        config = _scheduler_in_format_6(config, is_latent, run)
    return config


def _scheduler_in_format_6(config: dict[str, Any], is_latent: bool, run: Mapping[str, Any]) -> dict[str, Any]:
    if is_latent:
        config["image_range"] = [-1.0, 1.0]  # A decoder's pictures had that range, whatever the config said.
    if set(config.get("regressions") or ()) & set(config["conditions"]):
        config["private"] = config["private"] or layout.OLD_PRIOR  # A condition that most rows had shows in it.
    given = run.get("config", {})
    rows = (run.get("inputs") or {}).get("dataset") if config["private"] == layout.UNCHECKED else None
    return config | {
        "format_version": 6,
        "had_user_data": not run or bool(given.get("dataset") or given.get("conditions")),
        "unchecked_rows": rows,
    }


def _scheduler_in_format_5(
    config: dict[str, Any], network: Mapping[str, Any], is_latent: bool, run: Mapping[str, Any]
) -> dict[str, Any]:
    channels = config.get("condition_channels", 0)
    if not config.get("sample_shape"):
        size, axes = network["sample_size"], 1 if network.get("_class_name") == "UNet1DModel" else 2
        config["sample_shape"] = [
            network["in_channels"] - channels,
            *([size] * axes if isinstance(size, int) else size),
        ]
    shape = config["sample_shape"]
    if config.get("conditions") is None:
        labels = [label for label in range(network.get("num_class_embeds") or 0) if label != config.get("null_class")]
        config["classes"] = {"name": "class_labels", "labels": labels, "names": []} if labels else None
        config["conditions"] = {"condition": {"shape": [channels, *shape[1:]], "dtype": "float32"}} if channels else {}

    verdict, private = run.get("verdict") or {}, None
    if any(fault["kind"] == "copies" for fault in verdict.get("faults", ())):
        private = layout.COPIES
    elif config.get("prior") and (not run or run["private"] or config["conditions"]):
        private = layout.OLD_PRIOR
    return config | {
        "format_version": 5,
        "pictures": is_latent or (len(shape) == 3 and shape[0] in (1, 3, 4)),
        "private": private,
        "recommended_steps": verdict.get("recommended_steps"),
        "warning": layout.WARNINGS.get(verdict.get("outcome", "")),
    }


def upgrade_card(text: str) -> str:
    """A block once ended in a checksum of each line that we wrote. Its other lines are edits, and move below it."""

    def without_checksums(block: re.Match[str]) -> str:
        ours, edits = [], []
        for line in block["body"].splitlines():
            is_ours = f"{zlib.crc32(line.strip().encode()) & 0xFFFFFF:06x}" in block["sums"].split()
            if is_ours or not line.strip():
                ours.append(line)
            if not is_ours:
                edits.append(line)
        own_text = re.sub(r"\n{3,}", "\n\n", "\n".join(edits)).strip()
        marked = "\n".join([f"<!-- hsivi:{block['name']} -->", *ours, f"<!-- /hsivi:{block['name']} -->"])
        return f"{marked}\n\n{own_text}".rstrip()

    pattern = r"<!-- hsivi:(?P<name>\w+) -->\n(?P<body>.*?)<!-- /hsivi:(?P=name) (?P<sums>\w[ \w]*) -->"
    return re.sub(pattern, without_checksums, text, flags=re.DOTALL)
