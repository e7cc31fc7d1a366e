"""What sets of samples are compared on. A run's validation and `evaluate` both choose from `FEATURES`."""

import copy
import functools
import hashlib
import io
import re
import urllib.request
import warnings
import zipfile
from collections.abc import Callable
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from accelerate.utils import patch_environment
from huggingface_hub import hf_hub_download
from torch import Tensor

from hsivi_diffusers.errors import HSIVIError, first_line, name_of, needs_eval_extra, without_bars
from hsivi_diffusers.evaluation.distances import KernelDistance, SlicedDistance
from hsivi_diffusers.evaluation.views import describe
from hsivi_diffusers.method.encoders import MEAN, STD
from hsivi_diffusers.storage.download import cache_folder
from hsivi_diffusers.storage.files import write_bytes

Extractor = Callable[[Tensor], Tensor]

DINOV2 = "facebook/dinov2-small"
INCEPTION_SIZE = 299
INCEPTION_SHA256 = (
    "f58cb9b6ec323ed63459aa4fb441fe750cfe39fafad6da5cb504a16f19e958f4"  # Of NVIDIA's file, which is code.
)
STATISTICS_URL = "https://www.cs.cmu.edu/~clean-fid/stats"


class Features(NamedTuple):
    """
    Args:
        method: What they are, for a reader of a table.
        frechet_name, distance_name: Of the two distances on them. Only Inception's give a FID.
        load: Makes their extractor, for a device and a type to autocast to.
        on_pictures: Whether that takes 8-bit pictures (N, C, H, W), and not the samples themselves.
        flops: For each sample.
        distance: The one that suits few samples.
        statistics: The mode in which clean-fid publishes statistics of them.
    """

    method: str
    frechet_name: str
    distance_name: str
    load: Callable[[torch.device, torch.dtype | None], Extractor]
    width: int = 0
    on_pictures: bool = True
    flops: float = 0
    distance: type[KernelDistance | SlicedDistance] = KernelDistance
    statistics: str | None = None

    @property
    def titles(self) -> dict[str, str]:
        """What a table needs to know of them."""
        return {"frechet": self.frechet_name, "distance": self.distance_name, "method": self.method}


def _download(url: str, sha256: str | None = None) -> Path:
    """Of a zip file. clean-fid's own download is not atomic, so one broken transfer would break every later run."""
    path = cache_folder() / url.rsplit("/", 1)[-1]

    def is_expected(content: bytes) -> bool:
        return sha256 in (None, hashlib.sha256(content).hexdigest())

    if not zipfile.is_zipfile(path) or not is_expected(path.read_bytes()):
        try:
            with urllib.request.urlopen(url, timeout=20) as response:
                content = response.read()
        except HTTPException as error:
            raise OSError("the transfer broke off") from error
        if not zipfile.is_zipfile(io.BytesIO(content)):
            raise OSError("something else was sent, such as a web page")
        if not is_expected(content):
            raise OSError("the file that was sent has another checksum")
        try:
            write_bytes(path, content)
        except OSError as error:
            raise OSError(f"{path.parent} cannot be written to: set HF_HOME or HF_ASSETS_CACHE") from error
    return path


def _rgb(images: Tensor, device: torch.device, size: int | None = None) -> Tensor:
    """In [0, 255], resized on the device."""
    x = images.to(device).float()
    x = x.expand(-1, 3, -1, -1) if x.shape[1] == 1 else x[:, :3]
    return x if size is None else F.interpolate(x, size, mode="bicubic", antialias=True).clamp(0, 255)


def _legacy_resizing(size: int) -> Tensor:
    """TensorFlow 1's bilinear resizing of one axis, which has no half-pixel offset, as a (299, size) matrix."""
    places = (torch.arange(INCEPTION_SIZE) * size / INCEPTION_SIZE).clamp(max=size - 1)
    return (1 - (places[:, None] - torch.arange(size)).abs()).clamp(min=0)


def _inception_layers(weights: Path | None) -> Any:
    """From a TorchScript file, the part that takes resized pictures in [-1, 1]."""
    if weights is None:
        with needs_eval_extra():
            from cleanfid.downloads_helper import inception_url
        try:
            weights = _download(inception_url, INCEPTION_SHA256)
        except OSError as error:
            raise HSIVIError(
                f"Cannot download the Inception weights ({first_line(error)}). Fetch {inception_url} some other way "
                "and name it with --inception_weights, or use --features dinov2."
            ) from error
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*torch.jit.load")  # The weights are published as TorchScript alone.
            network = torch.jit.load(weights, "cpu").eval()
        return next(module for name, module in network.named_modules() if name.rpartition(".")[2] == "layers")
    except (RuntimeError, ValueError, StopIteration) as error:
        raise HSIVIError(
            f"Cannot load {weights} ({first_line(error)}). It must be a whole copy of inception-2015-12-05.pt, so "
            "delete or replace it. It is TorchScript, which torch does not support from Python 3.14 on: there, use an "
            "older Python or --features dinov2."
        ) from error


def _inception(device: torch.device, autocast: object, legacy: bool = False, weights: Path | None = None) -> Extractor:
    """It ignores `autocast`: a FID is only comparable with others' in float32."""
    layers = _inception_layers(weights).to(device)

    def features(images: Tensor) -> Tensor:
        if legacy:
            rows, columns = (_legacy_resizing(size).to(device) for size in images.shape[2:])
            x = rows @ _rgb(images, device) @ columns.T
        else:  # What clean-fid's resizer gives, one image at a time through Pillow.
            x = _rgb(images, device, INCEPTION_SIZE)
        return layers.forward(((x - 128) / 128).contiguous(memory_format=torch.channels_last)).flatten(1).cpu()

    @torch.no_grad()
    def extract(images: Tensor) -> Tensor:
        # On a CPU, a few enlarged pictures at a time stay in the cache.
        return torch.cat([*map(features, images.split(2 if device.type == "cpu" else len(images)))])

    return extract


def _dinov2(device: torch.device, autocast: torch.dtype | None, size: int = 224) -> Extractor:
    try:
        # Before the slow import, so that an offline run does not wait for that.
        hf_hub_download(DINOV2, "model.safetensors")
        from transformers import Dinov2Model
        from transformers.utils import logging

        # Under an FSDP launch, Transformers would load weights in the first process alone.
        with without_bars(logging), patch_environment(accelerate_use_fsdp="false"):
            network = Dinov2Model.from_pretrained(DINOV2, use_safetensors=True).to(device).eval()
    except Exception as error:  # The client lets the errors of its HTTP library through.
        raise HSIVIError(f"Cannot download {DINOV2} ({type(error).__name__}). Check the network connection.") from error
    mean, std = torch.tensor([MEAN, STD], device=device)[..., None, None]

    @torch.no_grad()
    def extract(images: Tensor) -> Tensor:
        """The class token of the whole image."""
        resized = _rgb(images, device, size) / 255
        with torch.autocast(device.type, autocast, enabled=autocast is not None):
            return network((resized - mean) / std).pooler_output.float().cpu()

    return extract


_DINOV2 = Features(f"{DINOV2} (this is not FID)", "FD-DINOv2-S", "KD-DINOv2-S", _dinov2, 384, flops=12e9)
FEATURES = {
    "inception": Features(
        "clean-fid's Inception-v3, so this is the clean FID",
        "Clean FID",
        "Clean KID",
        _inception,
        2048,
        statistics="clean",
    ),
    "inception-legacy": Features(
        "Inception-v3 with TensorFlow's resizing, so this is the legacy FID of most papers",
        "Legacy FID",
        "Legacy KID",
        functools.partial(_inception, legacy=True),
        2048,
        statistics="legacy_tensorflow",
    ),
    "dinov2": _DINOV2,
    # For a run on small pictures, at a quarter of the cost.
    "dinov2-112": _DINOV2._replace(method=f"{DINOV2} at 112×112", load=functools.partial(_dinov2, size=112), flops=3e9),
    "views": Features(
        "built-in views of tones, textures and layout, which see no objects",
        "FD-views",
        "SW-views",
        lambda *_: describe,
        on_pictures=False,
        distance=SlicedDistance,
    ),
}


def own_features(function: Extractor, on_pictures: bool) -> Features:
    """A user's function, from a batch to one row for each sample."""
    if isinstance(function, torch.nn.Module):  # A copy, so that the user's keeps its mode and its statistics.
        function = copy.deepcopy(function).eval()

    @torch.no_grad()
    def extract(x: Tensor, device: torch.device) -> Tensor:
        rows = torch.as_tensor(function(x.to(device)))
        if rows.ndim < 2 or len(rows) != len(x):
            raise HSIVIError(f"features gave shape {tuple(rows.shape)} for {len(x)} samples. It must give (N, D).")
        return rows.flatten(1).float().cpu()

    def load(device: torch.device, autocast: object) -> Extractor:
        return functools.partial(extract, device=device)

    name = name_of(function).replace("_", "") or "own"
    return Features(
        f"the user's own {name} (this is not FID)", f"FD-{name}", f"KD-{name}", load, on_pictures=on_pictures
    )


def array_names(path: str) -> set[str]:
    """Of a `.npz` file. Any other file has none."""
    if not (path.lower().endswith(".npz") and zipfile.is_zipfile(file := Path(path).expanduser())):
        return set()
    with zipfile.ZipFile(file) as archive:
        return {name.removesuffix(".npy") for name in archive.namelist()}


def read_statistics(path: str | Path, width: int) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of a reference's features, as papers publish them."""
    if not array_names(str(path)) >= {"mu", "sigma"}:
        raise HSIVIError(f"{path} is no .npz file with the arrays mu and sigma. Set --statistics to one.")
    with np.load(Path(path).expanduser()) as stored:
        mean, covariance = (torch.from_numpy(stored[name].astype(np.float64)) for name in ("mu", "sigma"))
    if (mean.numel(), covariance.shape) != (width, (width, width)):
        raise HSIVIError(
            f"{path} is of {mean.numel():,} features, and those of --features are {width or 'no fixed number'}. "
            "Papers publish statistics of --features inception-legacy."
        )
    return mean.flatten(), covariance


def features_of_statistics(path: str) -> str | None:
    """The name of the features that made a file, if its own name says: clean-fid's files have their mode in theirs."""
    name = Path(path).name.lower()
    if other := re.search(r"_(legacy_pytorch|clip_vit_b_32)[_.]", name):
        raise HSIVIError(
            f"{Path(path).name} holds statistics of clean-fid's {other[1]} features, which are none of --features. "
            "Use its file of the clean or the legacy_tensorflow mode."
        )
    return next((key for key, each in FEATURES.items() if each.statistics and f"_{each.statistics}_" in name), None)


def published_statistics(dataset: str, split: str | None, shape: tuple[int, ...], mode: str) -> Path | None:
    """clean-fid's file of them, if it has one and that can be downloaded."""
    if dataset != "uoft-cs/cifar10" or shape != (3, 32, 32):
        return None
    try:
        return _download(f"{STATISTICS_URL}/cifar10_{mode}_{split}_32.npz")
    except OSError:
        return None
