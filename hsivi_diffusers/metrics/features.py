"""The networks whose features the distances are taken on: 8-bit images (N, C, H, W) -> rows (N, D)."""

import urllib.request
from collections.abc import Callable
from http.client import HTTPException
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from hsivi_diffusers.errors import HSIVIError, first_line, needs_eval_extra
from hsivi_diffusers.storage.download import cache_folder
from hsivi_diffusers.storage.files import write_bytes

__all__ = ["WIDTHS", "Extractor", "load_extractor", "published_statistics"]

Extractor = Callable[[Tensor], Tensor]

WIDTHS = {"inception": 2048, "dinov2": 384}
DINOV2 = "facebook/dinov2-small"
STATISTICS_URL = "https://www.cs.cmu.edu/~clean-fid/stats"
CIFAR10 = ("cifar10", "uoft-cs/cifar10")


def _download(url: str) -> Path:
    """clean-fid's own download is not atomic, so one broken transfer would break every later run."""
    path = cache_folder() / url.rsplit("/", 1)[-1]
    if not path.is_file():
        try:
            with urllib.request.urlopen(url, timeout=20) as response:
                content = response.read()
        except HTTPException as error:
            raise OSError("the transfer broke off") from error
        write_bytes(path, content)
    return path


def _resized(images: Tensor, size: int, device: torch.device) -> Tensor:
    """RGB in [0, 255], resized on the device."""
    rgb = images.expand(-1, 3, -1, -1) if images.shape[1] == 1 else images[:, :3]
    return F.interpolate(rgb.to(device).float(), size, mode="bicubic", antialias=True).clamp(0, 255)


def _inception(device: torch.device) -> Extractor:
    with needs_eval_extra():
        from cleanfid import downloads_helper, fid, inception_torchscript

    url = downloads_helper.inception_url
    try:
        weights = _download(url)
    except OSError as error:
        raise HSIVIError(
            f"Cannot download the Inception weights ({first_line(error)}). Fetch {url} some other way and put it in "
            f"{cache_folder()}, or use --features dinov2."
        ) from error
    try:
        network = inception_torchscript.InceptionV3W(str(weights.parent), download=False).to(device).eval()
    except (RuntimeError, ValueError) as error:
        raise HSIVIError(f"{weights} is damaged ({first_line(error)}). Delete it, to download it again.") from error

    def extract(images: Tensor) -> Tensor:
        resized = _resized(images, 299, device)  # What clean-fid's resizer gives, one image at a time through Pillow.
        return torch.from_numpy(fid.get_batch_features(resized, network, device))

    return extract


def _dinov2(device: torch.device, autocast: torch.dtype | None) -> Extractor:
    with needs_eval_extra():
        from transformers import Dinov2Model

    try:
        network = Dinov2Model.from_pretrained(DINOV2, use_safetensors=True).to(device).eval()
    except Exception as error:  # transformers lets the errors of the HTTP library through.
        raise HSIVIError(f"Cannot download {DINOV2} ({first_line(error)}). Check the network connection.") from error
    mean, std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], device=device)[..., None, None]

    @torch.no_grad()
    def extract(images: Tensor) -> Tensor:
        """The class token of the whole image at 224×224."""
        resized = _resized(images, 224, device) / 255
        with torch.autocast(device.type, autocast, enabled=autocast is not None):
            return network((resized - mean) / std).pooler_output.float().cpu()

    return extract


def load_extractor(name: str, device: torch.device, autocast: torch.dtype | None = None) -> Extractor:
    """Inception ignores `autocast`: a FID is only comparable with others' in float32."""
    return _inception(device) if name == "inception" else _dinov2(device, autocast)


def published_statistics(dataset: str, split: str | None, shape: tuple[int, ...]) -> tuple[Tensor, Tensor] | None:
    """clean-fid's mean and covariance of Inception features, if it has them and they can be downloaded."""
    if dataset not in CIFAR10 or shape != (3, 32, 32):
        return None
    try:
        with np.load(_download(f"{STATISTICS_URL}/cifar10_clean_{split}_32.npz"), allow_pickle=False) as stored:
            return torch.from_numpy(stored["mu"]).double(), torch.from_numpy(stored["sigma"]).double()
    except OSError:
        return None
