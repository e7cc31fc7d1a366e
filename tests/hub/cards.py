from huggingface_hub import ModelCard

from hsivi_diffusers.hub.card import update_card
from hsivi_diffusers.storage.files import write_record
from hsivi_diffusers.storage.fingerprint import sampler_fingerprint


def evaluate(folder, frechet, name="shoes"):
    """Give a sampler an evaluation without measuring it, and return its card."""
    figures = {
        "images_per_second": 9.0,
        "frechet": frechet,
        "kernel": 0.1,
        "kernel_error": 0.02,
        "precision": 0.5,
        "recall": 0.4,
    }
    evaluation = {"features": "dinov2", "num_samples": 9, "batch_size": 3, "device": "CPU", "notes": []}
    evaluation["titles"] = {"frechet": "FD-DINOv2", "kernel": "KD-DINOv2", "method": "DINOv2"}
    evaluation["reference"] = {"id": "local-images", "name": name, "split": None, "count": 9}
    evaluation["rows"] = [
        {"sampler": "HSIVI", "settings": "as trained", "calls": 2, "samples": 9, "seed": 0, **figures}
    ]
    evaluation["weights"] = sampler_fingerprint(folder)
    write_record(folder / "evaluation.json", evaluation)
    update_card(folder)
    return ModelCard.load(folder / "README.md")
