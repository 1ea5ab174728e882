"""What is done with finished draws. Any of it may fail or be interrupted, and they are kept."""

from collections.abc import Callable, Iterable, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import pymc as pm
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_disparity._compat.results import Result, group_of
from pymc_disparity._warnings import warn
from pymc_disparity.checks import count_checks, findings_of
from pymc_disparity.checks.findings import Finding, warnings_among
from pymc_disparity.checks.record import record_findings, recorded_findings
from pymc_disparity.posterior.progress import progress
from pymc_disparity.report.terms import record_overviews
from pymc_disparity.report.verdict import SAMPLING, UNCHECKED, declaration_warnings
from pymc_disparity.sampling.chains import ALL_DRAWS
from pymc_disparity.sampling.interrupts import Interrupts
from pymc_disparity.sampling.runs import Run

# The attribute that a posterior has if the user stopped the run or its checks.
INTERRUPTED = "disparity_interrupted"
_HOW_TO_CHECK = "disp.check(idata, model) checks them."


@dataclass(frozen=True)
class Afterwards:
    """What the user asked to have done once there are draws.

    Attributes
    ----------
    log_likelihoods
        The ordinary observed variables that are to get one.
    """

    check: bool
    report_convergence: bool
    log_likelihoods: Sequence[str]
    progressbar: bool

    def run(
        self,
        idata: Result,
        model: pm.Model,
        sampled: Run,
        warned: Sequence[str],
        interrupts: Interrupts,
    ) -> None:
        """Do it, record the findings, and warn of those that were not ``warned`` of already."""
        found: list[Finding] = []
        silent = list(warned)

        def report() -> None:
            log_warnings(run_convergence_checks(idata, sampled.model))

        def check() -> None:
            with progress("Checking the fit", self.progressbar, count_checks(model)) as advance:
                found.extend(findings_of(idata, model, sampled.search, sampled.model, advance))
                record_overviews(idata, model)

        def add_log_likelihoods() -> None:
            names = list(self.log_likelihoods)
            pm.compute_log_likelihood(idata, var_names=names, model=model, progressbar=False)

        has_draws = idata.posterior.sizes["draw"] > 0
        if interrupts.seen:
            found.append(_unchecked(_describe_interruption(idata)))
        elif not self.check:
            found.append(_unchecked("Sampling was run with check=False"))
            silent.append(found[-1].message)
        elif has_draws and (trouble := _attempt(check, interrupts)):
            found.append(_unchecked(f"Sampling finished, but the check {trouble}"))
        reports = has_draws and self.report_convergence and not interrupts.seen
        if reports and (trouble := _attempt(report, interrupts)):
            found.append(Finding(SAMPLING, None, f"PyMC's report on convergence {trouble}."))
        adds = has_draws and self.log_likelihoods
        if adds and (trouble := _attempt(add_log_likelihoods, interrupts)):
            message = f"The log likelihood {trouble}; pm.compute_log_likelihood adds it."
            found.append(Finding(SAMPLING, None, message))

        attrs, messages = idata.posterior.attrs, {finding.message for finding in found}
        earlier = [Finding(SAMPLING, None, text) for text in warned if text not in messages]
        add_findings(attrs, [*declaration_warnings(model), *earlier, *found])
        if interrupts.seen:
            attrs[INTERRUPTED] = 1
        for finding in warnings_among(found):
            if finding.message not in silent:
                warn(finding.message)


def add_findings(attrs: MutableMapping[Any, Any], findings: Iterable[Finding]) -> None:
    """Add findings to the record in a posterior's attributes, each once."""
    every = [*(recorded_findings(attrs) or []), *findings]
    record_findings(attrs, {(x.kind, x.message): x for x in every}.values())


def _attempt(work: Callable[[], None], interrupts: Interrupts) -> str | None:
    """Do the work. If it does not finish, return why, as the end of a sentence."""
    try:
        with interrupts.allowed():
            work()
    except KeyboardInterrupt:
        return "was interrupted"
    except Exception as error:
        cause = str(error).partition("\n")[0]
        return f"failed ({type(error).__name__}: {cause})"
    return None


def _unchecked(why: str) -> Finding:
    return Finding(UNCHECKED, None, f"{why}, so the draws are unchecked. {_HOW_TO_CHECK}")


def _describe_interruption(idata: Result) -> str:
    sizes = idata.posterior.sizes
    text = f"Sampling was interrupted, with {sizes['chain']} × {sizes['draw']:,} draws kept"
    if group_of(idata, ALL_DRAWS) is not None:
        text += f" (the group {ALL_DRAWS} has the chains at their unequal lengths)"
    return text
