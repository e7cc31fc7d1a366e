"""The pretrained network of the view of pictures, if it can be had."""

from collections.abc import Callable

from huggingface_hub import hf_hub_download
from safetensors.torch import load_file

from hsivi_diffusers.distillation.resnet import ResNetFeatures
from hsivi_diffusers.errors import first_line
from hsivi_diffusers.hardware.cluster import Cluster
from hsivi_diffusers.teacher.denoiser import Denoiser

__all__ = ["REPO_ID", "load_pretrained"]

REPO_ID = "timm/resnet18.a1_in1k"


def load_pretrained(teacher: Denoiser, cluster: Cluster, say: Callable[[str], object]) -> ResNetFeatures | None:
    """Every process gets it, or none does."""

    def download() -> dict | str:
        try:
            return load_file(hf_hub_download(REPO_ID, "model.safetensors"))
        except Exception as error:  # The client lets the errors of its HTTP library through.
            return first_line(error)

    weights = cluster.decide(download)
    if isinstance(weights, str):
        say(f"Cannot download {REPO_ID} ({weights}). The run goes on without its features.")
        return None
    say(f"The reference is also matched on the features of {REPO_ID}. --no_pretrained_features leaves them out.")
    return ResNetFeatures(weights, teacher.schedule.image_range, teacher.device)
