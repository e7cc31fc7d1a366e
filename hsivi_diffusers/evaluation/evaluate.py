"""`evaluate`: a sampler beside its teacher and the stock solvers, in one table for its card."""

import dataclasses
import functools
import hashlib
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor
from tqdm.auto import tqdm

from hsivi_diffusers import budget
from hsivi_diffusers.batches import flattened, nested, read_tensors
from hsivi_diffusers.bridge import Shift
from hsivi_diffusers.calibration.inspection import inspect_reference
from hsivi_diffusers.calibration.reference import TeacherSamples
from hsivi_diffusers.calibration.shift import MOST_SAMPLES, measure_shift
from hsivi_diffusers.data.dataset import Dataset
from hsivi_diffusers.errors import HSIVIError, printable, say, steps_of
from hsivi_diffusers.evaluation.diagnostics import COPY_CHECK, DIAGNOSED, Originals, diagnosis_passes, read_originals
from hsivi_diffusers.evaluation.distances import KEPT_ROWS
from hsivi_diffusers.evaluation.evaluator import FEWEST, Contender, Evaluator, SampleSet
from hsivi_diffusers.evaluation.features import (
    FEATURES,
    Features,
    array_names,
    features_of_statistics,
    own_features,
    published_statistics,
    read_statistics,
)
from hsivi_diffusers.evaluation.metrics import choose_metric
from hsivi_diffusers.evaluation.restoring import find_teacher, load_sampler, restore_teacher, stored_usage, trained_on
from hsivi_diffusers.evaluation.tables import extended, is_smaller
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.hardware.devices import BatchLimit, advice_on_memory, best_device, device_name, use_all_cores
from hsivi_diffusers.hardware.precision import DTYPES, choose_precision, standard_torch
from hsivi_diffusers.hub.card import update_card
from hsivi_diffusers.hub.privacy import mark_copies
from hsivi_diffusers.options.commands import IN_MEMORY, EvaluateConfig
from hsivi_diffusers.options.declaring import parse_options, set_objects_aside
from hsivi_diffusers.pipeline import HSIVIPipeline
from hsivi_diffusers.pipeline_hsivi import KNOWN_MASK, untied
from hsivi_diffusers.scoring.report import as_text, evaluation_report
from hsivi_diffusers.scoring.scores import Score
from hsivi_diffusers.scoring.verdict import Verdict
from hsivi_diffusers.storage import layout
from hsivi_diffusers.storage.download import cache_folder
from hsivi_diffusers.storage.files import (
    Record,
    atomic,
    digest,
    optional_record,
    read_json,
    read_record,
    set_aside,
    write_record,
)
from hsivi_diffusers.storage.layout import FORMAT_VERSION
from hsivi_diffusers.storage.samplers import (
    chosen_steps,
    locate_sampler,
    sampler_fingerprint,
    scheduler_config,
    set_status,
    step_counts,
)
from hsivi_diffusers.teachers.denoiser import Denoiser
from hsivi_diffusers.teachers.loading import precision_for, set_precision
from hsivi_diffusers.teachers.sampling import check_sampler, teacher_sampler
from hsivi_diffusers.teachers.solvers import FAMILIES, Solver, candidates, draw, search_cost

REFERENCE_STEPS, TEACHER_STEPS = 50, 20  # Without data and with them, for a sampler whose run names no teacher's.
FEWEST_IN_SEARCH = 4  # For each setting, in the first round. All get the same noise, so a few tell the poor ones.
SAVING_SECONDS = 60  # How often an unfinished set is cached.
# The families of solvers that compete for each row.
FIELDS: dict[str, list[Sequence[str]]] = {"none": [], "best": [FAMILIES], "all": [(family,) for family in FAMILIES]}


def evaluate(sampler: Any, *, teacher: Any = None, **options: Any) -> dict[str, Any]:
    """Measure a sampler beside its teacher's stock solvers, put the table in its card, and return `evaluation.json`.

    Samples' features are cached as they are drawn, so the same call goes on where an interrupted one stopped. A call
    with another seed or step count adds its rows to the table.

    Args:
        sampler: A sampler's folder, or a loaded pipeline, for which nothing is written.
        teacher: Anything that `distill` takes. By default, the one that the sampler came from.
        options: Any other flag of `hsivi evaluate`, such as `dataset="uoft-cs/cifar10"` or `teacher_steps=[20, 50]`.
            Data may be objects, as for `distill`. `features` may be a function from a batch to one row for each
            sample. It is given pictures (N, C, H, W) in uint8, and other samples as they are.
            `metric` may be a function of a `Draw`.

    Raises:
        HSIVIError: For bad input, with the cause and the remedy.
    """
    objects = set_objects_aside(EvaluateConfig, options, IN_MEMORY)
    if "features" in objects:
        options["features"] = None
    config, folder = EvaluateConfig(**parse_options(EvaluateConfig, options)), None
    if config.dataset and (arrays := array_names(config.dataset)) >= {"mu", "sigma"}:
        # OpenAI's reference files hold some of their images too.
        images: dict[str, Any] = {"image_column": "arr_0"} if "arr_0" in arrays else {"dataset": None}
        config = dataclasses.replace(config, statistics=config.statistics or config.dataset, **images)
    if isinstance(sampler, str | os.PathLike):
        if not (folder := Path(sampler).expanduser()).is_dir():
            raise HSIVIError(f"There is no folder {folder}. For a repo, first run: hf download REPO_ID --local-dir DIR")
        stored, run = scheduler_config(locate_sampler(folder)), optional_record(folder / layout.RUN)
    elif hasattr(getattr(sampler, "scheduler", None), "signature"):
        stored, run = sampler.scheduler.config, getattr(sampler, "_run", None) or {}
    else:
        raise HSIVIError(f"The sampler cannot be a {type(sampler).__name__}. Give its folder, or an HSIVIPipeline.")
    steps = chosen_steps(stored, config.num_inference_steps or ())
    source = find_teacher(folder, run.get("teacher", {}), teacher)
    earlier = optional_record(folder / layout.EVALUATION) if folder else {}

    with advice_on_memory("Lower --batch_size."), standard_torch():
        evaluation = _Evaluation(folder or sampler, run, source, config, objects)
        record, scores = evaluation.record, evaluation.scores(steps)
    record = extended(earlier, record, scores, step_counts(stored)[-1])
    say(f"\n{evaluation_report(record)}")

    copies = Verdict(scores, steps[-1]).copies
    is_checked = steps == list(step_counts(stored)) and config.num_samples >= COPY_CHECK
    is_cleared = (
        is_checked and stored["private"] == layout.UNCHECKED and stored["unchecked_rows"] in evaluation.searched
    )
    status = {"private": None, "unchecked_rows": None} if is_cleared else {}
    if folder is None:
        sampler.scheduler.register_to_config(**{"private": layout.COPIES} if copies else status)
        return record
    if copies:
        mark_copies(folder)
    elif status:
        set_status(folder, **status)
    return _save(folder, record, earlier)


def _save(folder: Path, record: Record, earlier: Record) -> Record:
    """An evaluation of another kind goes into the logs: the earlier one, unless it has more samples."""

    def number(reason: str) -> str:
        return f"{reason}-{len([*folder.glob(f'{layout.LOGS}/{reason}-*')]) + 1}"

    path = folder / layout.EVALUATION
    if is_smaller(record, earlier):
        path = folder / layout.LOGS / f"{number('smaller')}-{layout.EVALUATION}"
        write_record(path, record)
        say(
            f"\nWrote {path}. The card keeps its table, which has {earlier['num_samples']:,} samples by another "
            f"measure or reference. To replace that, delete {folder / layout.EVALUATION} and evaluate again."
        )
        return read_record(path)
    if any(row not in record["rows"] for row in earlier.get("rows", ())):
        set_aside(folder, [layout.EVALUATION], number("replaced"))
    write_record(path, record)
    update_card(folder)
    say(f"\nWrote {path} and {folder / layout.CARD}.")
    return read_record(path)


class _Cache(NamedTuple):
    """What evaluations keep for each other. One that cannot be written to only costs the next evaluation its time.

    Args:
        identity: All that its entries depend on besides their keys. With None for either, nothing is kept.
    """

    identity: tuple | None

    def path(self, key: tuple | None, suffix: str) -> Path | None:
        return cache_folder() / f"{key[0]}-{digest(self.identity, key)}.{suffix}" if self.identity and key else None

    def has_values(self, key: tuple | None) -> bool:
        return (path := self.path(key, "json")) is not None and path.is_file()

    def values(self, key: tuple | None, make: Callable[[], Sequence[Any]]) -> Sequence[Any]:
        """A few plain values, which are made unless they are kept."""
        if (path := self.path(key, "json")) and path.is_file():
            return read_json(path)["values"]
        values = make()
        if path:
            with suppress(OSError):
                write_record(path, {"values": values})
        return values

    def load_sets(self, key: tuple | None) -> dict[int, SampleSet]:
        if path := self.path(key, "safetensors"):
            with suppress(OSError, SafetensorError):
                return {int(steps): SampleSet.load(state) for steps, state in nested(read_tensors(path)).items()}
        return {}

    def save_sets(self, key: tuple | None, sets: Mapping[int, SampleSet]) -> None:
        if path := self.path(key, "safetensors"):
            with suppress(OSError), atomic(path) as draft:
                save_file(untied(flattened({str(steps): each.state_dict() for steps, each in sets.items()})), draft)


class _Evaluation:
    """All that can fail for want of something is tried before any sampling.

    Attributes:
        compared: The samples in each row that is compared with a rival's.
        cache, picture_cache: For this teacher and seed, and for real pictures, whose features depend on neither.
        searched: The fingerprints of the data sets in which copies are looked for.
        record: The content of `evaluation.json`, but for its rows and its verdict.
    """

    def __init__(
        self,
        sampler: Path | HSIVIPipeline,
        run: Record,
        source: Any,
        options: EvaluateConfig,
        objects: Mapping[str, Any],
    ) -> None:
        self.options = options
        self.compared = min(options.num_samples, options.num_teacher_samples)
        device, values = best_device(), options.values(objects)
        if device.type == "cpu":
            use_all_cores()
        usage = stored_usage(sampler, run, options, objects)
        teacher = restore_teacher(source, usage, run, options, device)
        denoiser, examples = teacher.denoiser, teacher.denoiser.conditioning.examples
        self.data = data = None if options.dataset is None else teacher.open_dataset(options, values["dataset"], say)
        for each in filter(None, [examples, data]):
            say(str(each))

        name, features = _choose_features(values["features"], options, denoiser)
        self.statistics, notes = _reference_statistics(options, features, data)
        notes += _sample_size_notes(options, features.width, len(data.rows) if data and not self.statistics else None)
        if usage.guidance_scale != 1:
            notes.append(f"Every row has guidance scale {usage.guidance_scale:g}, which doubles a solver's passes.")
        behaviour = teacher.behaviour  # In float32.
        set_precision(denoiser, precision_for(denoiser, options.mixed_precision, say))
        autocast = DTYPES[choose_precision(device, features.width)] if features.flops else None
        extract = features.load(device, autocast)
        self.pipeline = load_sampler(sampler, teacher) if isinstance(sampler, Path) else sampler

        inputs = usage._replace(conditions=None, null_condition=None, sampler=None), examples and examples.stamp
        conditions = digest(*inputs, denoiser.conditioning.classes, denoiser.conditioning.null_values)
        self.data_key = data and digest(data.rows.stamp, data.fitted.preparation, data.fitted.levels)
        self.cache = self.picture_cache = _Cache(None)
        if name in FEATURES:  # A user's own function may have changed.
            of_features = FORMAT_VERSION, (name, _file_digest(options.inception_weights), autocast)
            of_teacher = behaviour, denoiser.clip, conditions, denoiser.precision
            self.cache = _Cache((*of_features, *of_teacher, options.seed, options.batch_size, device_name(device)))
            self.picture_cache = _Cache(of_features)

        cluster, limit = Cluster(device), BatchLimit(options.batch_size, say)
        own, count = TeacherSamples(denoiser), min(self.compared // 2, MOST_SAMPLES)
        measured = run.get("shift")
        shift = Shift(
            *measured or self.cache.values(("shift", count), lambda: measure_shift(denoiser, own, count, limit)[0])
        )
        self._choice, steps = _choose_sampler(values["teacher_sampler"], run, data is not None)
        self._teacher_at = functools.partial(teacher_sampler, teacher, self._choice, shift=shift)
        self._teacher = self._teacher_at(steps)
        if self._choice not in ("ode", "sde"):
            check_sampler(self._teacher, denoiser)
        if options.teacher_steps and not self._teacher.follows_score:
            raise HSIVIError("A teacher_sampler that is a function chooses its own steps. Leave teacher_steps out.")
        self.evaluator = Evaluator(teacher, features, extract, shift, options.seed, cluster, limit, thorough=True)
        self.evaluator.metric = choose_metric(values["metric"], denoiser, data)
        self.searched = []
        if known := trained_on(run, teacher) or data:
            self.evaluator.originals = Originals(read_originals(known, cluster))
            self.searched.append(known.record["fingerprint"])
        warnings = list(teacher.warnings)
        if data:
            key = "inspection", self.data_key
            warnings += self.cache.values(key, lambda: inspect_reference(denoiser, data, limit))
        if warnings:
            print(f"Warning: {' '.join(warnings)}", file=sys.stderr)
        probe = []
        if callable(values["features"]) or callable(values["metric"]):
            most = self.pipeline.scheduler.step_counts[-1]
            probe = self.evaluator.probe(Contender.of_pipeline(self.pipeline, [most], denoiser.autocast))

        if not isinstance(self._choice, str):
            x, _ = next(draw(self._teacher.sample, denoiser, range(1), 0, limit))
            probe.append(float(x.square().sum()))

        files = [_file_digest(path) for path in (options.statistics, options.inception_weights) if path]
        self.record: Record = {
            "weights": sampler_fingerprint(sampler) if isinstance(sampler, Path) else None,
            "teacher": teacher.fingerprint,
            "features": name,
            "probe": probe,
            "statistics": options.statistics and printable(Path(options.statistics).name),
            "titles": self.evaluator.titles,
            "num_samples": options.num_samples,
            "num_compared": self.compared,
            "batch_size": limit.size,
            "seed": options.seed,
            "device": device_name(device) + ("" if denoiser.precision == "no" else f", in {denoiser.precision}"),
            "reference": self._reference_record() | {"key": digest(conditions, self.data_key, *files)},
            "notes": notes,
            "warnings": warnings,
        }

    def _reference_record(self) -> Record:
        if self.data is None:
            method = ", ".join([self._teacher.name, *map(steps_of, filter(None, [self._teacher.steps]))])
            name = f"the teacher's own samples ({method}), not real data"
            return {"id": "teacher-samples", "name": name, "split": None, "count": self.compared}
        rows = self.data.rows
        known_as = rows.name if rows.on_hub else "local-images"
        return {"id": known_as, "name": rows.name, "split": rows.split, "count": len(rows)}

    @contextmanager
    def _extending(
        self, cache: _Cache, key: tuple | None, title: str, sets: dict[int, SampleSet], count: int
    ) -> Iterator[None]:
        """Fill these sets from the cache as far as it goes, and cache what the block adds to them."""
        sets |= cache.load_sets(key)
        size, saved_at = min(each.size for each in sets.values()), budget.now()

        def after_round(samples: int) -> None:
            nonlocal saved_at
            bar.update(samples)
            is_whole = min(each.size for each in sets.values()) >= count
            if is_whole or budget.now() - saved_at > SAVING_SECONDS:
                cache.save_sets(key, sets)
                saved_at = budget.now()

        style: dict[str, Any] = {"unit": " samples", "leave": False, "mininterval": 1}
        with tqdm(desc=title, initial=size, total=count, disable=size >= count, **style) as bar:
            self.evaluator.after_round = after_round
            yield
        self.evaluator.after_round = lambda samples: None

    def _key(self, contender: Contender, count: int, purpose: str) -> tuple | None:
        if contender.role == "student":
            return self.record["weights"] and (purpose, self.record["weights"], contender.steps, count)
        if not isinstance(self._choice, str) and (contender.role == "teacher"):  # An object may have changed.
            return None
        return purpose, contender.name, contender.settings, contender.steps, self.evaluator.shift, count

    def _sets(
        self, contender: Contender, count: int, purpose: str = "row", sets: dict[int, SampleSet] | None = None
    ) -> dict[int, SampleSet]:
        sets = sets or {steps: SampleSet() for steps in contender.steps}
        title = f"{contender.name}, {steps_of(contender.steps[-1])}"
        with self._extending(self.cache, self._key(contender, count, purpose), title, sets, count):
            return self.evaluator.draw(contender, count, purpose, diagnose=contender.role != "solver", sets=sets)

    def _real_samples(self, data: Dataset) -> SampleSet:
        """In a fixed random order, since data sets are often sorted by class and only some of one may be used."""
        evaluator, sets, count = self.evaluator, {0: SampleSet()}, len(data.rows)
        order = torch.randperm(count, generator=torch.Generator().manual_seed(0)).tolist()
        count = min(count, KEPT_ROWS) if self.statistics else count

        are_pictures = data.rows.are_pictures and evaluator.features.on_pictures
        are_pictures = are_pictures and KNOWN_MASK not in evaluator.denoiser.conditioning.specs
        key = "pictures" if are_pictures else "reference", self.data_key, data.fitted.shape, count

        def describe(numbers: range) -> dict[tuple[int, str], Tensor]:
            if are_pictures:  # As they are, and not through a decoder.
                x = data.fitted.read(order[numbers.start : numbers.stop])
                return {(0, "features"): evaluator.picture_features(x)}
            return {(0, "features"): evaluator.features_of(data.read([(order, number) for number in numbers])[0])}

        with self._extending(self.picture_cache if are_pictures else self.cache, key, "Real samples", sets, count):
            evaluator.extend(sets, describe, count)
        return sets[0]

    def _passes(self, contender: Contender, count: int, purpose: str = "row") -> int:
        """How many it still takes to draw this set."""
        denoiser, cached = self.evaluator.denoiser, self.cache.load_sets(self._key(contender, count, purpose))
        done = min((each.size for each in cached.values()), default=0)
        diagnosed = max(min(count, DIAGNOSED) - done, 0) * len(contender.steps)
        each = sum(contender.steps) * (1 if contender.role == "student" else denoiser.passes)
        return max(count - done, 0) * each + diagnosed * diagnosis_passes(denoiser.conditioning)

    def scores(self, steps: list[int]) -> list[Score]:
        options, evaluator, denoiser, compared = self.options, self.evaluator, self.evaluator.denoiser, self.compared
        most, has_rivals = len(denoiser.abar) - 1, options.baselines != "none"
        student = Contender.of_pipeline(self.pipeline, steps, denoiser.autocast)
        # Each teacher with its samples and their purpose. The last is the one that diagnostics are given beside.
        samplers = map(self._teacher_at, sorted(set(options.teacher_steps or ())))
        teachers, usual = [(Contender.of_teacher(each), compared, "row") for each in samplers], self._teacher
        if self.data is None:
            teachers.append((Contender.of_teacher(usual), compared, "reference"))
        elif not teachers:
            count = compared if has_rivals else min(compared, DIAGNOSED)
            teachers.append((Contender.of_teacher(usual), count, "row"))
        solver_steps = sorted({min(count, most) for count in options.solver_steps or [*steps, 2 * steps[-1]]})
        fields = [
            candidates(denoiser, count, families) for count in solver_steps for families in FIELDS[options.baselines]
        ]
        first = min(max(FEWEST_IN_SEARCH, compared // 32), 256)

        def search_key(field: list[Solver]) -> tuple | None:
            """A user's function may have changed, so what it chose is not cached."""
            if evaluator.metric or not isinstance(self._choice, str):
                return None
            return "solver", field, self.data_key or (usual.name, usual.steps, evaluator.shift), compared

        def search(field: list[Solver]) -> list[int]:
            return [field.index(evaluator.best_solver(field, first))]

        passes = self._passes(student, options.num_samples) + sum(self._passes(*each) for each in teachers)
        for field in fields:
            if not self.cache.has_values(search_key(field)):
                passes += (search_cost(len(field), first) + compared) * field[0].steps * denoiser.passes
        more = ", and the metric's" if evaluator.metric else ""
        say(f"This takes {passes:,} passes through the network{more}. If interrupted, it goes on where it stopped.")

        teacher_sets = [self._sets(*each)[each[0].steps[0]] for each in teachers]
        evaluator.teachers = teacher_sets[-1]
        evaluator.reference = self._real_samples(self.data) if self.data else evaluator.teachers
        summary = evaluator.reference.summary()
        if self.statistics:
            summary = summary._replace(mean=self.statistics[0], covariance=self.statistics[1])
        score = functools.partial(evaluator.score, reference=summary)

        scores = evaluator.real_scores(compared)
        for (teacher, _, _), samples in zip(teachers, teacher_sets, strict=True):
            scores.append(score(teacher, teacher.steps[0], samples))
        sets = None
        for count in sorted({options.num_samples, compared} if has_rivals else {options.num_samples}):
            sets = self._sets(student, count, sets=sets)
            scores += [score(student, each, sets[each]) for each in steps]
        for field in fields:
            (place,) = self.cache.values(search_key(field), functools.partial(search, field))
            solver = Contender.of_solver(field[place], denoiser)
            scores.append(score(solver, solver.steps[0], self._sets(solver, compared)[solver.steps[0]]))
        return scores


def _reference_statistics(
    options: EvaluateConfig, features: Features, data: Dataset | None
) -> tuple[tuple[Tensor, Tensor] | None, list[str]]:
    """The mean and covariance from the file that is named, or else from a published one, and a note that says so."""
    path: str | Path | None = options.statistics
    if not path and data and data.rows.on_hub and features.statistics:
        path = published_statistics(data.rows.name, data.rows.split, data.fitted.shape, features.statistics)
    if not path:
        return None, []
    file = as_text(Path(path).name)
    note = f"{features.frechet_name} is against the statistics in {file}, and not the reference above."
    return read_statistics(path, features.width), [note]


def _choose_sampler(asked: Any, run: Record, has_data: bool) -> tuple[Any, int | None]:
    """The teacher's sampler and its steps: those of the run, unless another is asked for."""
    chosen = run.get("chosen", {})
    choice, steps = chosen.get("teacher_sampler"), chosen.get("teacher_steps")
    if asked is not None:
        is_the_runs = asked == choice or (choice == IN_MEMORY and not isinstance(asked, str))
        return asked, steps if is_the_runs else None
    if choice == IN_MEMORY:
        raise HSIVIError("The run was given its teacher_sampler in memory. Pass teacher_sampler= to evaluate too.")
    return (choice, steps) if choice else ("sde", TEACHER_STEPS if has_data else REFERENCE_STEPS)


def _file_digest(path: str | None) -> str | None:
    if path is None:
        return None
    with Path(path).expanduser().open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _choose_features(asked: Any, options: EvaluateConfig, teacher: Denoiser) -> tuple[str, Features]:
    if callable(asked):
        return "custom", own_features(asked, teacher.pictures)
    if not isinstance(asked, str | None):
        raise HSIVIError(f"features cannot be a {type(asked).__name__}. Give a name, or a function of a batch.")
    name = asked or ("inception" if teacher.pictures else "views")
    if options.statistics:
        makers = features_of_statistics(options.statistics)
        name = asked or makers or "inception-legacy"  # As papers publish them.
        if makers not in (None, name):
            raise HSIVIError(f"{options.statistics} holds statistics of other features. Set --features {makers}.")
    if FEATURES[name].on_pictures and not teacher.pictures:
        raise HSIVIError("This teacher's samples are no pictures. Use --features views, or in Python a function.")
    features = FEATURES[name]
    if options.inception_weights:
        if not (path := Path(options.inception_weights).expanduser()).is_file():
            raise HSIVIError(f"There is no file {path}. Set --inception_weights to inception-2015-12-05.pt.")
        if not name.startswith("inception"):
            raise HSIVIError(f"--features {name} needs no --inception_weights. Leave one of them out.")
        features = features._replace(load=functools.partial(features.load, weights=path))  # type: ignore[call-arg]
    return name, features


def _sample_size_notes(options: EvaluateConfig, width: int, references: int | None) -> list[str]:
    notes, samples = [], options.num_samples
    counts = (samples, "samples", "Raise --num_samples"), (references, "reference images", "Add more")
    if options.num_teacher_samples < FEWEST:
        raise HSIVIError(f"A covariance takes at least {FEWEST} samples. Raise --num_teacher_samples.")
    for count, what, remedy in counts:
        if count is not None and count < FEWEST:
            raise HSIVIError(f"{count} {what} are too few for a covariance. {remedy}: {FEWEST} is the very least.")
        if count is not None and count <= width:
            notes.append(f"{count} {what} are too few for a covariance of {width} features.")
            print(f"Warning: {notes[-1]} {remedy}.", file=sys.stderr)
    notes.append("Fréchet distances, precision and recall depend on the number of samples. Compare equal counts.")
    if samples > KEPT_ROWS:
        notes.append(f"Only the Fréchet distance uses all samples. The other figures use at most {KEPT_ROWS:,}.")
    return notes
