import numpy as np
import pytest
import scipy.linalg
import torch
from cleanfid import fid
from torch.testing import assert_close

from hsivi_diffusers.evaluation import evaluator
from hsivi_diffusers.evaluation.distances import KernelDistance, Summary, frechet, precision_recall, summarise
from hsivi_diffusers.evaluation.evaluator import SampleSet
from tests.models import seeded

A = torch.randn(300, 12, generator=seeded(0)).double() @ torch.randn(12, 12, generator=seeded(1)).double()
B = torch.randn(300, 12, generator=seeded(2)).double() + 1


def summary_of(rows):
    samples = SampleSet()
    for batch in rows.split(32):
        samples.add({"features": batch})
    return samples.summary()


def test_frechet_between_diagonal_normals():
    a = Summary(torch.tensor([0.0, 1.0]), torch.diag(torch.tensor([1.0, 9.0])), None, 0)
    b = Summary(torch.tensor([2.0, 1.0]), torch.diag(torch.tensor([4.0, 0.0])), None, 0)
    assert frechet(a, b) == pytest.approx(2**2 + (2 - 1) ** 2 + 3**2)


@pytest.mark.parametrize("kept", [5, 3])
def test_frechet_of_fewer_rows_than_features(kept, monkeypatch):
    """From a set to itself at three times the scale, it is (3 - 1)² times the mean's square and the variance."""
    monkeypatch.setattr(evaluator, "KEPT_ROWS", kept)
    a, b = (summary_of(scale * A[:5]) for scale in (1, 3))
    assert frechet(a, b) == pytest.approx(4 * float(A[:5].mean(0).square().sum() + A[:5].var(0).sum()), rel=1e-6)


def test_both_distances_agree_with_clean_fids(monkeypatch):
    sqrtm = scipy.linalg.sqrtm  # clean-fid passes `disp`, which SciPy 1.18 no longer takes.
    monkeypatch.setattr(scipy.linalg, "sqrtm", lambda matrix, disp: (sqrtm(matrix), 0))
    a, b = A.numpy(), B.numpy()
    theirs = fid.frechet_distance(a.mean(0), np.cov(a.T), b.mean(0), np.cov(b.T))
    assert frechet(summarise(A), summarise(B)) == pytest.approx(theirs, rel=1e-9)
    assert KernelDistance(B)(A).value == pytest.approx(fid.kernel_distance(a, b, num_subsets=1), rel=1e-9)


def test_the_kernel_distances_error_is_its_spread_over_fresh_samples():
    sets = torch.randn(300, 2, 100, 4, generator=seeded())
    values, errors = torch.tensor([KernelDistance(b + 0.7)(a)[:2] for a, b in sets]).T
    assert float(errors.mean()) == pytest.approx(float(values.std()), rel=0.15)


def test_a_set_has_every_rows_moments_but_keeps_few_rows(monkeypatch):
    monkeypatch.setattr(evaluator, "KEPT_ROWS", 50)
    assert_close(summary_of(A + 1e4)[:3], (A.mean(0) + 1e4, A.T.cov(), A[:50] + 1e4))


def test_a_lost_mode_costs_recall_and_not_precision():
    samples, reference = torch.randn(2, 600, 2, generator=seeded())
    reference[::2] += 100
    precision, recall = precision_recall(samples, reference)
    assert precision > 0.93 and recall == pytest.approx(0.5, abs=0.04)
