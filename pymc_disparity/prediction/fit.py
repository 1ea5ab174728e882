"""A result and its model, as predicting and scoring need them."""

from dataclasses import dataclass, field

import pymc as pm

from pymc_disparity._compat.results import Result
from pymc_disparity._warnings import naming
from pymc_disparity.posterior.lookup import fit_of, require_terms
from pymc_disparity.posterior.provenance import changed_data
from pymc_disparity.prediction.estimate import Errors, Estimate
from pymc_disparity.terms.term import Term


@dataclass(frozen=True, eq=False)
class Fit:
    """A robust fit.

    Attributes
    ----------
    idata, model
        The draws as they were sampled, and the PyMC model that they are of.
    given
        The model that the user handed in, which may be Bambi's.
    terms
        Those of ``model``, by name.
    """

    idata: Result
    model: pm.Model
    given: object
    terms: dict[str, Term]
    _estimates: dict[tuple[str, str], Estimate] = field(default_factory=dict)

    @classmethod
    def of(cls, idata: Result, model: object) -> "Fit":
        """Read a fit, whose model must still hold the data that it was fitted to."""
        sampled, own = fit_of(idata, model)
        if (changed := next(changed_data(sampled, own), None)) is not None:
            raise ValueError(
                f"{changed!r} has changed since the draws were sampled, so the fit's residuals "
                "cannot be computed. Set it back with pm.set_data, and pass new values as data= "
                "and coords=, which leave the model as it is."
            )
        return cls(sampled, own, model, {term.name: term for term in require_terms(own)})

    def estimate(self, name: str, errors: Errors = "all") -> Estimate:
        """Return what the fit says of a term's errors."""
        if (name, errors) not in self._estimates:
            with naming(name):
                estimate = Estimate.of(self.idata, self.model, self.terms[name], errors)
            self._estimates[name, errors] = estimate
        return self._estimates[name, errors]
