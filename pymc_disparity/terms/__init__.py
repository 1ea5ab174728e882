"""How a disparity term is put into a PyMC model, and read back from it."""

from pymc_disparity.terms import forward  # noqa: F401  (it registers itself with PyTensor)
from pymc_disparity.terms.term import Term, is_term, terms_of

__all__ = ["Term", "is_term", "terms_of"]
