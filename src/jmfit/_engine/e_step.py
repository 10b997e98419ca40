"""The E-step: a map over blocks of subjects, and a sum in fixed order."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jmfit._engine.batched import summed_outer
from jmfit._engine.cohort import Cohort, Exposure
from jmfit._engine.parameters import Parameters
from jmfit._engine.posterior import JointPosterior
from jmfit._threads import Threads, add_up
from jmfit._typing import Floats


class Totals(NamedTuple):
    """Sums over subjects. Marker terms are divided by their residual variance."""

    llf: float  # without the events' jumps and covariates
    mean_outer: Floats  # (q, q) E[z] E[z]'
    cov: Floats  # (q, q) Cov(z)
    beta_score: Floats  # (p,)
    beta_missing: Floats  # (p, p) X'Z Cov(b) Z'X
    factor_score: Floats  # (q, q) E[Z'(y - X beta - Z b) z']
    misfit: Floats  # (markers,) |y - X beta - Z E[b]|^2
    trace: Floats  # (markers,) tr(Z'Z Cov(b))
    event_mean: Floats  # (K, q) E[z] over each cause's events
    hazard_cov: Floats  # (K, q, q) Cov(z), weighted by the expected events
    coarse: int  # subjects whose quadrature rule was cut down


@dataclass(frozen=True)
class Expectations:
    """All that the M-step needs, at `params`."""

    params: Parameters
    llf: float
    totals: Totals
    exposures: list[Exposure]
    frailty: Floats  # (K, subjects) E[exp(alpha_k' b)]
    tilted: Floats  # (K, subjects, q) mean of z, tilted by each hazard

    def with_factor(self, factor: Floats) -> "Expectations":
        """The same expectations in terms of another square root of the same Sigma."""
        turn, totals = np.linalg.solve(self.params.factor, factor), self.totals
        totals = totals._replace(
            mean_outer=turn.T @ totals.mean_outer @ turn,
            cov=turn.T @ totals.cov @ turn,
            factor_score=totals.factor_score @ turn,
            event_mean=totals.event_mean @ turn,
            hazard_cov=turn.T @ totals.hazard_cov @ turn,
        )
        params = replace(self.params, factor=factor)
        return replace(self, params=params, totals=totals, tilted=self.tilted @ turn)


def e_step(
    cohort: Cohort, params: Parameters, digits: float | None, threads: Threads
) -> Expectations:
    joint = JointPosterior(cohort, params, digits, threads)
    causes, q = cohort.layout.n_causes, cohort.layout.q
    frailty = np.empty((causes, len(cohort)))
    tilted = np.empty((causes, len(cohort), q))

    def expect(block: slice) -> Totals:
        with np.errstate(all="ignore"):  # a wild trial point shows in llf, and is turned down
            posterior = joint(block)
            mean, root = posterior.mean, posterior.root
            frailty[:, block] = posterior.moments.frailty
            tilted[:, block] = posterior.tilted_mean().swapaxes(1, 2)
            misfit = joint.misfit(posterior)
            expected = posterior.exposure * posterior.moments.frailty
            return Totals(
                llf=posterior.markers.llf.sum() + posterior.moments.llf.sum(),
                mean_outer=mean @ mean.T,
                cov=summed_outer(root, root),
                beta_score=misfit.mean[q:].sum(axis=1),
                beta_missing=summed_outer(misfit.spread[q:], misfit.spread[q:]),
                factor_score=misfit.mean[:q] @ mean.T - summed_outer(misfit.spread[:q], root),
                misfit=misfit.squares.sum(axis=1),
                trace=misfit.trace.sum(axis=1),
                event_mean=(cohort.cause[block] == np.arange(causes)[:, None]) @ mean.T,
                hazard_cov=np.stack([summed_outer(root * events, root) for events in expected]),
                coarse=int(posterior.moments.coarse[0]),
            )

    totals = add_up(cohort.map(threads, expect, cohort.blocks()))
    llf = totals.llf + sum(
        cohort.events[k].counts @ params.log_jumps[k] + cohort.event_covariates[k] @ params.gamma[k]
        for k in range(causes)
    )
    return Expectations(params, float(llf), totals, joint.exposures, frailty, tilted)
