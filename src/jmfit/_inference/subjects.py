"""Each subject's posterior moments at the estimates, in the cohort's order."""

from dataclasses import dataclass

import numpy as np

from jmfit._engine import batched
from jmfit._engine.cohort import Cohort, Exposure
from jmfit._engine.parameters import Parameters
from jmfit._engine.posterior import JointPosterior
from jmfit._threads import Threads
from jmfit._typing import Floats


@dataclass(frozen=True)
class SubjectMoments:
    mean: Floats  # (subjects, q) of z
    marker_cov: list[Floats]  # per marker (subjects, its q, its q), of b in working units
    frailty: Floats  # (K, subjects)
    tilted: Floats  # (K, subjects, q)
    exposures: list[Exposure]


def subject_moments(
    cohort: Cohort, params: Parameters, digits: float | None, threads: Threads
) -> SubjectMoments:
    joint, layout, n = JointPosterior(cohort, params, digits, threads), cohort.layout, len(cohort)
    moments = SubjectMoments(
        np.empty((n, layout.q)),
        [np.empty((n, size, size)) for size in layout.n_random],
        np.empty((layout.n_causes, n)),
        np.empty((layout.n_causes, n, layout.q)),
        joint.exposures,
    )

    def fill(block: slice) -> None:
        posterior = joint(block)
        moments.mean[block] = posterior.mean.T
        moments.frailty[:, block] = posterior.moments.frailty
        moments.tilted[:, block] = posterior.tilted_mean().swapaxes(1, 2)
        root = batched.shared_product(params.factor, posterior.root)
        for cov, own in zip(moments.marker_cov, layout.random_slices, strict=True):
            cov[block] = batched.product(root[own], root[own], flip=True).transpose(2, 0, 1)

    list(cohort.map(threads, fill, cohort.blocks()))
    return moments
