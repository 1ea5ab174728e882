"""nutpie on PyMC 5, whose ``pm.sample`` does not pass initial values on to it."""

import time
from collections.abc import Mapping
from typing import Any

import pymc as pm
from pymc.backends.arviz import find_constants, find_observations
from pymc.util import get_random_generator

from pymc_disparity._compat.results import data_group, set_group

# The arguments of pm.sample that go to nutpie as they are, and the others that have a meaning.
_SETTINGS = ("draws", "tune", "chains", "cores", "target_accept")
_OTHERS = {
    "nuts_sampler",
    "var_names",
    "random_seed",
    "progressbar",
    "quiet",
    "discard_tuned_samples",
    "compute_convergence_checks",
}


def sample_with_nutpie(initvals: Mapping[str, Any], model: pm.Model, **options: Any) -> Any:
    """Call nutpie directly, with the options of ``pm.sample``."""
    import nutpie

    settings = {
        "draws": 1000,
        "tune": 1000,
        "target_accept": 0.8,
        **(options.pop("nuts", None) or {}),
        **(options.pop("nuts_sampler_kwargs", None) or {}),
        **{name: options.pop(name) for name in _SETTINGS if name in options},
    }
    if unused := sorted(set(options) - _OTHERS):
        raise ValueError(
            f"nutpie on PyMC 5 has no use for {', '.join(unused)}; leave that out, or pass "
            "nuts_sampler='pymc'"
        )
    compilation = {k: settings.pop(k) for k in ("backend", "gradient_backend") if k in settings}
    compiled = nutpie.compile_pymc_model(
        model,
        var_names=options.get("var_names"),
        initial_points=initvals,
        jitter_rvs=set(),
        **compilation,
    )
    began = time.perf_counter()
    idata = nutpie.sample(
        compiled,
        seed=int(get_random_generator(options.get("random_seed")).integers(2**30)),
        progress_bar=bool(options.get("progressbar", True)) and not options.get("quiet"),
        save_warmup=not options.get("discard_tuned_samples", True),
        **settings,
    )
    idata.posterior.attrs |= {
        "sampling_time": time.perf_counter() - began,
        "tuning_steps": settings["tune"],
    }
    groups = {"constant_data": find_constants, "observed_data": find_observations}
    for name, find in groups.items():
        if arrays := find(model):
            set_group(idata, name, data_group(model, arrays, {}))
    return idata
