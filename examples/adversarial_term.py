"""A term of your own: a small discriminator between the student's pictures and real ones.

python examples/adversarial_term.py hsivi:fashion-mnist my-images/ my-sampler
"""

import sys

import torch.nn.functional as F
from torch import Tensor, nn

from hsivi_diffusers import Batch, Distiller, Term, default_terms


class Adversarial(Term):
    def setup(self, trainer: Distiller) -> None:
        channels, layers = trainer.teacher.shape[0], trainer.student.num_layers
        convolutions = [nn.Conv2d(channels, 32, 4, 2, 1), nn.SiLU(), nn.Conv2d(32, layers, 4, 2, 1)]
        self.network = nn.Sequential(*convolutions).to(trainer.device)
        self.optimizer = trainer.make_optimizer(self.network.parameters(), 2e-3)

    def logits(self, x: Tensor, batch: Batch) -> Tensor:
        """The discriminator has one output for each layer, since each layer ends at its own noise level."""
        return self.network(x).mean((2, 3)).gather(1, batch.index[:, None])

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        real, _ = batch.real()
        own = (F.softplus(self.logits(batch.samples.detach(), batch)) + F.softplus(-self.logits(real, batch))).mean()
        self.optimizer.backward(batch.share * own)
        fooling = F.softplus(-self.logits(batch.samples, batch)).mean()
        return {"discriminator": own.detach(), "adversarial": batch.balanced(fooling, weight=0.5)}


def main(teacher: str, dataset: str, output_dir: str, total: int = 600) -> None:
    terms = [*default_terms(), Adversarial()]
    distiller = Distiller(teacher, dataset=dataset, num_steps=2, max_train_steps=total, terms=terms)
    for update in range(total):
        losses = distiller.step(progress=update / total)
        print(update, {name: round(float(loss), 3) for name, loss in losses.items()})
    distiller.pipeline().save_pretrained(output_dir)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], sys.argv[3])
