from huggingface_hub import ModelCard

from hsivi_diffusers.evaluation.features import FEATURES
from hsivi_diffusers.hub.card import update_card
from hsivi_diffusers.scoring.report import verdict_record
from hsivi_diffusers.scoring.scores import Estimate, Score
from hsivi_diffusers.scoring.verdict import Verdict
from hsivi_diffusers.storage.files import write_record
from hsivi_diffusers.storage.samplers import sampler_fingerprint


def evaluate(folder, frechet, name="shoes"):
    """Give a sampler an evaluation without measuring it, and return its card."""
    figures = {"frechet": frechet, "distance": Estimate(0.1, 0.02), "precision": 0.5, "recall": 0.4}
    score = Score(role="student", sampler="HSIVI", settings="as trained", steps=2, samples=9, **figures)
    evaluation = {"features": "dinov2", "num_samples": 9, "batch_size": 3, "device": "CPU", "notes": []}
    evaluation["titles"] = FEATURES["dinov2"].titles
    evaluation["reference"] = {"id": "local-images", "name": name, "split": None, "count": 9}
    evaluation |= {"rows": [score.record()], "verdict": verdict_record(Verdict([score], 2))}
    evaluation["weights"] = sampler_fingerprint(folder)
    write_record(folder / "evaluation.json", evaluation)
    update_card(folder)
    return ModelCard.load(folder / "README.md")
