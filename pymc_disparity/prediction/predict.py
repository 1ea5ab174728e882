"""Posterior predictive draws with the errors that the data really have."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_disparity._compat.results import Result, as_result
from pymc_disparity._graph import Array
from pymc_disparity.inputs.options import Seed, check_choice
from pymc_disparity.posterior.draws import SAMPLE_DIMS, posterior_of
from pymc_disparity.posterior.lookup import as_names
from pymc_disparity.posterior.provenance import own_draws
from pymc_disparity.prediction.checking import checking_groups
from pymc_disparity.prediction.estimate import ERRORS, Errors
from pymc_disparity.prediction.fit import Fit
from pymc_disparity.prediction.new_data import observed_in
from pymc_disparity.prediction.request import Coords, Data, blaming_new_data, labelled, read_rows
from pymc_disparity.prediction.simulation import Simulation
from pymc_disparity.terms.observed import StandIn


def predict(
    idata: Result,
    model: pm.Model | None = None,
    data: Data = None,
    coords: Coords = None,
    *,
    errors: Errors = "all",
    var_names: str | Sequence[str] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Result:
    """Draw new values from a robust fit, with the tails and gross errors that its data have.

    The parameters are the posterior's. The errors are drawn from an estimate of how the term's
    residuals are really distributed, so that intervals cover data that the model does not fit.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling ``model``.
    model : pm.Model or bambi.Model, optional
        The robust model; by default that of the enclosing ``with`` block. It is left as it is.
    data : mapping or pandas.DataFrame, optional
        New inputs: a mapping as for ``pm.set_data``, or a data frame for Bambi. By default the
        fitted rows are predicted.
    coords : mapping, optional
        New labels of dimensions. Effects keep their draws by label, those with a new label are
        drawn as new groups, and a series whose labels are extended is continued.
    errors : {"all", "kept", "model"}, default "all"
        ``"all"`` draws values as the data came. ``"kept"`` leaves out what :func:`sample` set
        aside. ``"model"`` draws from the ordinary family, as :func:`unrobustify`'s model does.
    var_names : str or sequence of str, optional
        Any of the model's variables; by default the observed ones, and the deterministics that
        depend on them.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True
        Whether long work shows a progress bar.

    Returns
    -------
    InferenceData or DataTree
        Given ``data`` or ``coords``, it has a ``predictions`` group. Otherwise it has a
        ``posterior_predictive`` group and, for ArviZ's checks and LOO-PIT, ``observed_data``,
        ``posterior`` and the ``log_likelihood`` of this predictive. If the draws leave out gross
        errors, ``y_kept`` holds the rows of ``y`` that were not set aside, and under ``"all"``,
        ``y_observed`` those that are not missing. A row with a missing covariate is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import xarray as xr
    >>> import pymc_disparity as disp
    >>> with pm.Model() as model:
    ...     mu = pm.Normal("mu", 0, 100)
    ...     y = disp.NED("y", pm.Normal.dist(mu, 5), observed=disp.datasets.newcomb())
    >>> draws = np.random.default_rng(0).normal(27.7, 0.65, (1, 400))
    >>> idata = xr.Dataset({"mu": (("chain", "draw"), draws)})  # or disp.sample()
    >>> new = disp.predict(idata, model, random_seed=1).posterior_predictive["y"]
    >>> new.shape, round(66 * float((new < 10).mean()))  # two of the values are that low
    ((1, 400, 66), 2)
    """
    check_choice("errors", errors, ERRORS)
    rng, fit = _generator(random_seed), Fit.of(idata, model)
    draws = own_draws(fit.idata, fit.model, list(fit.terms.values()), progressbar=progressbar)
    names = _default_names(fit.model)
    if var_names is not None:
        names = _chosen_names(fit.model, var_names)
    if not names:
        raise ValueError("the model has no observed data; name what to predict in var_names")
    is_new = data is not None or coords is not None
    new = read_rows(fit, draws, data, coords, names)
    simulation = Simulation(fit, new, draws, errors, rng)

    def group(arrays: dict[str, Array]) -> xr.Dataset:
        variables = {
            name: labelled(new, name, values.reshape(*draws.shape, *values.shape[1:]), leading=2)
            for name, values in arrays.items()
        }
        samples = {dim: draws.posterior.get_index(dim) for dim in SAMPLE_DIMS}
        return xr.Dataset(variables, samples, {"disparity_errors": errors})

    with blaming_new_data(is_new):
        predicted = group({name: simulation.values_of(name) for name in names})
    if is_new:
        return as_result({"predictions": predicted})
    return as_result({"posterior": posterior_of(idata)} | checking_groups(simulation, predicted))


def _generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise TypeError(
            f"random_seed must be a non-negative integer or a NumPy generator, not {seed!r}"
        ) from None


def _chosen_names(model: pm.Model, var_names: str | Sequence[str]) -> list[str]:
    """Return the full names of the variables, which may be given without a named model's prefix."""
    variables = [*model.basic_RVs, *model.deterministics]
    full = [*observed_in(model), *(variable.name for variable in variables)]
    choices = {model.name_of(name): name for name in full} | {name: name for name in full}
    return [choices[name] for name in as_names(var_names, choices, "the model")]


def _default_names(model: pm.Model) -> list[str]:
    names = list(observed_in(model))
    for deterministic in model.deterministics:
        for x in ancestors([deterministic], blockers=model.basic_RVs):
            if x in model.observed_RVs or (x.owner and isinstance(x.owner.op, StandIn)):
                names.append(deterministic.name)
                break
    return names
