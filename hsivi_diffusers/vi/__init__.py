"""Fit a posterior from its unnormalised log density. `Posterior.method` says whether that took the paper's HSIVI.

>>> posterior = fit(lambda x: -0.5 * (x - 3).square().sum(1), dim=2)
>>> draws = posterior.sample(1000)
"""

from hsivi_diffusers.vi.fitting import fit
from hsivi_diffusers.vi.mcmc import Diagnostic
from hsivi_diffusers.vi.posterior import Posterior

__all__ = ["Diagnostic", "Posterior", "fit"]
