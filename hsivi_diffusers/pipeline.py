"""The package's pipeline: the community pipeline, plus teachers, the Hub, and loading that runs no stored code."""

import contextlib
import copy
import dataclasses
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from torch import nn

from hsivi_diffusers import pipeline_hsivi
from hsivi_diffusers.errors import HSIVIError, first_line
from hsivi_diffusers.hub.card import update_card, withdraw_stale_figures
from hsivi_diffusers.hub.push import push_folder
from hsivi_diffusers.scheduling_hsivi import HSIVIScheduler
from hsivi_diffusers.storage import layout, ownership
from hsivi_diffusers.storage.download import linked_files
from hsivi_diffusers.storage.files import merge_into, optional_record, read_json, taking_turns, write_bytes
from hsivi_diffusers.storage.migrations import upgrade_scheduler
from hsivi_diffusers.storage.samplers import (
    WEIGHTS_STEM,
    locate_sampler,
    read_index,
    sampler_fingerprint,
    scheduler_config,
    stored_names,
    variant_of,
)
from hsivi_diffusers.teachers.copies import load_stored

if TYPE_CHECKING:
    from hsivi_diffusers.teachers.loading import Teacher

_DOWNLOAD_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download")


def _fingerprint(folder: Path) -> str | None:
    with contextlib.suppress(HSIVIError):  # It holds no sampler.
        return sampler_fingerprint(folder)
    return None


def _remove_outdated(folder: Path, saved: set[Path], is_same: bool) -> None:
    """Earlier code, earlier shards, and variants of other weights would be loaded in place of what was just saved."""
    variants = {(file.parent, variant_of(file.name)) for file in saved if file.name.startswith(WEIGHTS_STEM)}

    def is_outdated(file: Path) -> bool:
        return not is_same or file.suffix == ".py" or (file.parent, variant_of(file.name)) in variants

    ownership.delete(filter(is_outdated, set(ownership.pipeline_files(folder)) - saved), within=folder)


def _filled(model: Any, name: str, folder: Path, variant: str | None) -> nn.Module:
    """A copy of a user's own `unet` or `vqvae`, with a sampler's weights."""
    model = copy.deepcopy(model)
    model.eval()  # First, as it was saved so: some adapters add themselves to their weights on that call.
    inner = getattr(model, "_orig_mod", model)
    try:
        load_stored(inner, folder, variant, name)
    except RuntimeError as error:
        problem = " ".join(str(error).split())[:300]
        raise HSIVIError(
            f"The sampler's weights do not fit this {name} ({problem}). Build it as the teacher's was."
        ) from error
    if name == "vqvae":
        scale = read_json(folder / name / "config.json")["scaling_factor"]
        inner.register_to_config(**pipeline_hsivi.settings_of(inner) | {"scaling_factor": scale})
    return model


def _check_complete(model: nn.Module, folder: Path, variant: str | None) -> None:
    """Diffusers leaves a weight that its files lack unset, and goes on."""
    if missing := model.state_dict().keys() - stored_names(folder, variant):
        raise HSIVIError(f"The weights in {folder} lack {min(missing)}. Download, copy or save the sampler again.")


class HSIVIPipeline(pipeline_hsivi.HSIVIPipeline):
    """A few-step sampler, distilled by hierarchical semi-implicit variational inference.

    >>> pipe = HSIVIPipeline.from_pretrained("my-sampler")
    >>> images = pipe(batch_size=16).images

    Attributes:
        verdict, history: Those of the run that made it, if it was loaded from that run's folder.
    """

    # The card, its pictures and the evaluation, as loaded: they go wherever the pipeline is saved or pushed.
    _card_files: tuple[tuple[str, bytes], ...] = ()
    _loaded_as: str | None = None  # The fingerprint of the weights that those came with.
    _run: dict[str, Any] | None = None
    _teacher: dict[str, Any] | None = None  # Where it came from, for the card of a sampler that no run has written.
    _error = HSIVIError

    def register_modules(self, **modules: Any) -> None:
        """A scheduler that was loaded by itself from an older sampler learns the rest from its network."""
        scheduler, network = modules.get("scheduler"), getattr(modules.get("unet"), "config", {})
        if isinstance(scheduler, HSIVIScheduler) and "unet" in modules:
            config = pipeline_hsivi.settings_of(scheduler)
            config = upgrade_scheduler(config, network, modules.get("vqvae") is not None, {})
            scheduler.register_to_config(**config, _use_default_values=[])
        super().register_modules(**modules)

    @property
    def verdict(self) -> dict[str, Any] | None:
        """Its "outcome", "message", "recommended_steps", "faults" and "rows", as in `run.json`."""
        return (self._run or {}).get("verdict")

    @property
    def history(self) -> list[dict[str, Any]]:
        """Each validation's "updates", "seconds", "distance" and "distance_error"."""
        return (self._run or {}).get("history", [])

    @classmethod
    def from_teacher(
        cls,
        teacher: Any,
        num_steps: int = 5,
        *,
        eta: float = 0.2,
        condition_first: bool = False,
        sample_shape: Sequence[int] | None = None,
        conditions: Any = None,
    ) -> Self:
        """The untrained sampler: DDIM with noise level `eta` on the paper's levels.

        Args:
            teacher: A folder, a Hub repo id, a loaded pipeline, or a `(unet, scheduler)` pair, which is copied.
            condition_first: Whether the network takes a condition before the noisy sample, and not after it.
            sample_shape, conditions: For a module of your own, as for `distill`.
        """
        from hsivi_diffusers.calibration.examination import examine
        from hsivi_diffusers.teachers.conditioning import Usage
        from hsivi_diffusers.teachers.loading import load_teacher

        if not 0 <= eta <= 1:
            raise HSIVIError(f"eta cannot be {eta}. Set it from 0 (deterministic DDIM) to 1 (as noisy as DDPM).")
        loaded = load_teacher(teacher, Usage(conditions, condition_first, sample_shape=sample_shape))
        found = examine(loaded.denoiser, None, loaded.decoded)
        found.apply_to(loaded.denoiser)
        scheduler = loaded.denoiser.scheduler(loaded.levels(num_steps), eta, warning=found.warning)
        return cls(loaded.denoiser.network, scheduler, loaded.decoder).crediting(loaded)

    def crediting(self, teacher: "Teacher") -> Self:
        """Have its card name this teacher and take over its licence."""
        self._teacher, self._card_files = dataclasses.asdict(teacher.origin), tuple(teacher.license_files.items())
        return self

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: str | os.PathLike[str], **kwargs: Any) -> Self:
        """Load from a folder or a repo id, with Diffusers' options. The code stored with a sampler is never run.

        For a network of your own class, pass one as `unet`. The pipeline gets a copy of it, with the stored weights.
        """
        download = {name: kwargs.pop(name) for name in _DOWNLOAD_OPTIONS if name in kwargs}
        folder = locate_sampler(pretrained_model_name_or_path, kwargs.get("variant"), **download)
        config = scheduler_config(folder)
        passed = {name for name in layout.COMPONENTS if name in kwargs}
        replaced = set(passed)
        kwargs.setdefault("scheduler", HSIVIScheduler.from_config(config))
        for name in ("unet", "vqvae"):
            if (model := kwargs.get(name)) is None or not (folder / name).is_dir():
                continue
            # One of Diffusers' own classes replaces a component, as in any pipeline.
            is_stock = type(getattr(model, "_orig_mod", model)).__module__.startswith("diffusers.")
            if name in config.get("custom_components", ()) or not is_stock:
                kwargs[name] = _filled(model, name, folder, kwargs.get("variant"))
                replaced.remove(name)
                if dtype := kwargs.get("dtype") or kwargs.get("torch_dtype"):
                    kwargs[name].to(dtype=dtype)
        probes = kwargs.pop("probes", read_index(folder)["probes"]) or {}
        try:
            options = {"trust_remote_code": False, "use_safetensors": True, "probes": None}
            pipeline = super().from_pretrained(folder, **kwargs | options)
        except HSIVIError:
            raise
        except (OSError, ValueError) as error:
            raise HSIVIError(f"Cannot load {pretrained_model_name_or_path}: {first_line(error)}") from error
        for name in {"unet", "vqvae"} - passed:
            if (model := getattr(pipeline, name)) is not None and not getattr(model, "is_quantized", False):
                _check_complete(model, folder / name, kwargs.get("variant"))
        for name in probes.keys() - replaced if "scheduler" not in replaced else ():
            pipeline._check_probe(name, probes[name])
        present = [name for name in (*layout.CARD_FILES, *linked_files(folder)) if (folder / name).is_file()]
        pipeline._card_files = tuple((name, (folder / name).read_bytes()) for name in present)
        pipeline._loaded_as = sampler_fingerprint(folder) if present else None
        with contextlib.suppress(HSIVIError):  # A damaged record is no reason to withhold the sampler.
            pipeline._run = optional_record(folder / layout.RUN)
        return pipeline

    @classmethod
    def load_config(cls, pretrained_model_name_or_path: str | os.PathLike[str], **kwargs: Any) -> dict[str, Any]:
        """The stored index, pointed at this package's classes in place of the code that travels with it."""
        if not Path(pretrained_model_name_or_path).is_dir() or kwargs:
            return super().load_config(pretrained_model_name_or_path, **kwargs)
        index = read_index(Path(pretrained_model_name_or_path))
        scheduler = [HSIVIScheduler.__module__, HSIVIScheduler.__name__]
        return index | {"_class_name": cls.__name__, "scheduler": scheduler}

    def save_pretrained(
        self,
        save_directory: str | os.PathLike[str],
        safe_serialization: bool = True,
        variant: str | None = None,
        max_shard_size: int | str | None = None,
        push_to_hub: bool = False,
        repo_id: str | None = None,
        **push_options: Any,
    ) -> None:
        """Save the sampler, and the card that it was loaded with unless the folder has one of these weights.

        Figures stay with the weights that they were measured on: those of any others go into `logs/`.

        With `push_to_hub`, upload the folder to `repo_id` (by default its own name) with `push_to_hub`'s options.
        """
        folder = Path(save_directory).expanduser()
        with taking_turns(folder):
            self._check_saving(folder)
            before, has_our_card = _fingerprint(folder), ownership.has_our_card(folder)
            with merge_into(folder) as draft:
                super().save_pretrained(draft, safe_serialization, variant, max_shard_size)
                saved = {folder / file.relative_to(draft) for file in ownership.pipeline_files(draft)}
                after = sampler_fingerprint(draft)
                if before is not None and before != after:
                    withdraw_stale_figures(folder, after, before, with_card=has_our_card)
                brings_card = bool(self._card_files or self._teacher) and not (folder / layout.CARD).exists()
                if brings_card:
                    if not has_our_card:
                        ownership.check_free(folder, dict(self._card_files), "Save into another folder.")
                    for name, content in self._card_files:
                        write_bytes(draft / name, content)
            _remove_outdated(folder, saved, before == after)
            if brings_card and self._loaded_as != after:
                update_card(folder, assumed=self._loaded_as, teacher=self._teacher)
        if push_to_hub:
            user_data = push_options.pop("push_user_data", False)
            push_folder(folder, repo_id or folder.resolve().name, user_data=user_data, **push_options)

    def push_to_hub(  # type: ignore[override]
        self,
        repo_id: str,
        commit_message: str | None = None,
        private: bool | None = None,
        token: str | None = None,
        create_pr: bool = False,
        variant: str | None = None,
        *,
        push_user_data: bool = False,
    ) -> str:
        """Upload the sampler, its card, and the pictures that show no data of yours. Returns the repo's address."""
        with tempfile.TemporaryDirectory() as folder:
            self.save_pretrained(folder, variant=variant)
            retry = f"pipe.push_to_hub({repo_id!r})"
            return push_folder(Path(folder), repo_id, private, token, commit_message, create_pr, retry, push_user_data)
