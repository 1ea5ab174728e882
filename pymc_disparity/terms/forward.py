"""PyMC's forward sampling is refused for a term, whose log density it would return as the data.

``pm.sample_posterior_predictive`` evaluates whatever has the name of an observed variable. It has
no hook, so the refusal comes when it compiles a function that has a term among its outputs.
"""

import inspect
import traceback

import pymc as pm
from pytensor.compile import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter

from pymc_disparity.terms.observed import ObservedTerm

_FORWARD_SAMPLERS = ("sample_posterior_predictive", "sample_prior_predictive")


class NoForwardSampling(GraphRewriter):
    """Rewrites nothing. An error in ``apply`` would only be logged, so it is a requirement."""

    def add_requirements(self, fgraph: FunctionGraph) -> None:
        """Raise if PyMC is about to draw from an observed term."""
        terms = [x for x in fgraph.outputs if x.owner and isinstance(x.owner.op, ObservedTerm)]
        if terms and (model := _model_being_sampled()) is not None:
            # PyMC 5 has by now added the term to the model's own list of observed variables.
            for potential in set(model.observed_RVs) & set(model.potentials):
                model.observed_RVs.remove(potential)
            raise ValueError(
                f"{terms[0].name!r} is a disparity term, from which PyMC cannot draw: it would "
                "return the term's log density. Use disp.predict(idata, model). For PyMC's own "
                "predictive sampling, pass the model disp.unrobustify(model)."
            )

    def apply(self, fgraph: FunctionGraph) -> None:
        """Leave the graph as it is."""


def _model_being_sampled() -> pm.Model | None:
    """Return the caller's model if it is a forward sampler. Others compile a term's density."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        model = frame.f_locals.get("model") if frame.f_code.co_name in _FORWARD_SAMPLERS else None
        if isinstance(model, pm.Model):
            return model
    return None


optdb.register(
    "refuse_drawing_from_terms", NoForwardSampling(), "fast_run", "fast_compile", position=-6
)
