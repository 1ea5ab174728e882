"""The search with which every fit begins, and the models that cannot be approximated."""

import numpy as np
import pymc as pm

from pymc_disparity.modes.aside import without_gross_errors
from pymc_disparity.modes.search import ModeSearch, try_search
from pymc_disparity.terms.aside import Aside


def require_continuous(model: pm.Model) -> None:
    """Refuse a model that has a discrete free variable."""
    for rv in model.free_RVs:
        if not rv.dtype.startswith("float"):
            raise ValueError(
                f"{rv.name!r} is discrete, and disp.fit approximates only continuous variables; "
                "marginalise it, or use disp.sample"
            )


def searched(
    model: pm.Model, rng: np.random.Generator, set_aside: bool
) -> tuple[Aside | None, ModeSearch]:
    """Return what is set aside, if that is wanted, and the modes of the model without it."""
    search = try_search(model, rng)
    if not isinstance(search, ModeSearch):
        raise ValueError(
            f"there is no mode to approximate the posterior at, because {search.reason}; use "
            "disp.sample"
        )
    return without_gross_errors(search) if set_aside else (None, search)
