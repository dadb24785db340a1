"""Structured SIR: pairwise registration with posterior samples."""

from bayesreg.sir.posterior import Posterior
from bayesreg.sir.registration import register
from bayesreg.sir.result import Registration
from bayesreg.sir.settings import RegistrationSettings
from bayesreg.sir.storage import load_posterior

__all__ = ["Posterior", "Registration", "RegistrationSettings", "load_posterior", "register"]
