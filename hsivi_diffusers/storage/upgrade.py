"""Bring a record of an older format up to date, as it is read. No other code asks which version a record had."""

from typing import Any

from hsivi_diffusers.storage.layout import COPIES, OLD_PRIOR

__all__ = ["upgrade", "upgrade_status", "upgrade_tensors"]

Record = dict[str, Any]


def _from_1(record: Record) -> None:
    if "rows" in record and "num_samples" in record:  # An evaluation, with one count for all rows.
        record["rows"] = [{"samples": record["num_samples"]} | row for row in record["rows"]]
    if "chosen" in record and "recipe" not in record:  # It holds only what a flag could set.
        config, chosen = record["config"], record["chosen"]
        top, power = {1: (450, 2), 2: (550, 1.46), 3: (650, 1.7)}.get(config["num_steps"], (800, 2))
        fast = {"renoise": True, "betas": (0.0, 0.99), "variance_boost": 100, "top": top, "power": power}
        paper = {"renoise": False, "betas": (0.9, 0.99), "amsgrad": True}
        record["recipe"] = (fast if config["recipe"] == "fast" else paper) | {
            "objective": chosen["objective"],
            "batch_size": chosen["train_batch_size"],
            "rate": chosen["learning_rate"],
            "critic_rate": chosen["critic_learning_rate"],
            "warmup_ratio": chosen["warmup_ratio"],
            "fine_tuning": config["init_from"] is not None,
        }
    if "judge" in record:  # Its reference cannot be used, so the plan is left to be carried out anew.
        plan = record.pop("judge")["plan"]
        kept = {name: plan[name] for name in ("reference_steps", "samples", "solvers", "search")}
        record["plan"] = kept | {"validations": plan["looks"], "measure": "own", "mirrored": True}


def _from_2(record: Record) -> None:
    if "rows" in record and "num_samples" in record:
        record["rows"] = [{"kernel_error": None} | row for row in record["rows"]]
    if "chosen" in record:
        recipe, variance = record["recipe"], record["config"]["variance"]
        retired = {name: recipe.pop(name) for name in ("channel_covariance", "persistence", "clip") if name in recipe}
        recipe |= {"variance": variance, "retired": retired}
        record["chosen"] |= {"variance": variance}
        record["config"] |= {"pretrained_features": False}
        record["dataset"] = None
    if "clock" in record:
        record |= {"validated_at": record["clock"].pop("looked_at"), "shift": record.get("shift")}
    if "judge" in record:
        plan = record["plan"] = {"mirrored": False} | record["judge"].pop("plan")
        plan["measure"] = "geometric" if plan.pop("geometric", True) else "colours"


def _from_3(record: Record) -> None:
    if "rows" in record and "num_samples" in record:
        record["rows"] = [{"seed": record.get("seed", 0)} | row for row in record["rows"]]
        titles = {
            "inception": ("Clean FID", "Clean KID", "clean-fid's Inception-v3, so this is the clean FID"),
            "dinov2": ("FD-DINOv2", "KD-DINOv2", "facebook/dinov2-small (this is not FID)"),
        }
        record["titles"] = dict(zip(("frechet", "kernel", "method"), titles[record["features"]], strict=True))
    if record.get("plan", {}).get("measure") == "own":
        record["plan"]["measure"] = "views"
    if record.get("dataset"):  # Its rows were chosen in another way. Training has all that it needs of them.
        record["dataset"]["fingerprint"] = None
    if "chosen" in record:
        record["config"].setdefault("condition_first", False)  # By default, a new run asks the teacher.
        record["recipe"]["persistence"] = record["recipe"]["retired"].pop("persistence", 1.0)


def _from_4(record: Record) -> None:
    if "chosen" not in record:
        return
    config = record["config"]
    has_prior = record["recipe"].pop("prior_rank", 0) > 0
    record["prior_shows_rows"] = has_prior and bool(record["dataset"] or config.get("conditions"))
    if record["dataset"] and config.get("dataset") == "<in memory>":  # Only the number of rows was known.
        record["dataset"]["fingerprint"] = None


def upgrade_status(scheduler: Record, run: Record) -> Record:
    """A sampler's "outcome" and "private". Before format 5, only its run's record knew them."""
    if scheduler["format_version"] >= 5 or scheduler.get("outcome") or scheduler.get("private"):
        return {"outcome": scheduler.get("outcome"), "private": scheduler.get("private")}
    verdict, private = run.get("verdict") or {}, None
    if any("copy" in fault["finding"] for fault in verdict.get("faults", ())):
        private = COPIES
    elif scheduler.get("prior") and (run.get("prior_shows_rows") or scheduler.get("conditions") or not run):
        private = OLD_PRIOR
    return {"outcome": verdict.get("outcome"), "private": private}


def upgrade(record: Record) -> Record:
    """A run's record, a checkpoint's state or an evaluation. Other records have not changed."""
    for step in (_from_1, _from_2, _from_3, _from_4)[record["format_version"] - 1 :]:
        step(record)
    return record


def upgrade_tensors(parts: dict[str, dict[str, Any]], record: Record) -> dict[str, dict[str, Any]]:
    """A checkpoint's tensors, under today's names."""
    if record["format_version"] < 4:
        names = {"described": "features", "labels": "given:class_labels", "condition": "given:condition"}
        for part in parts.keys() & {"judge", "chains"}:
            keys = {key: key.rpartition(".") for key in parts[part] if not key.endswith(".figures")}
            parts[part] = {f"{head}.{names.get(name, name)}": parts[part][key] for key, (head, _, name) in keys.items()}
    return parts
