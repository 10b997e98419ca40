"""The incidence that a fit implies for its own cohort, without looking at any marker."""

from dataclasses import replace

import numpy as np

from jmfit._engine.arrays import FollowUp
from jmfit._engine.cohort import Cohort
from jmfit._inference.fitted import Fitted
from jmfit._metrics.incidence import incidence_from_hazards
from jmfit._prediction.incidence import Windows
from jmfit._prediction.risk import prediction_digits
from jmfit._threads import Threads
from jmfit._typing import Floats

_STEPS = 40
_MOST_AT_RISK = 1000  # subjects averaged over in each step


def fitted_incidence(fitted: Fitted, event_times: Floats) -> tuple[Floats, Floats]:
    """Times, and each cause's cumulative incidence (times, K), comparable with Aalen-Johansen's.

    Each step's risks are those of the subjects then at risk, given their covariates and their
    survival so far. Using their markers too would reproduce the observed events by construction.
    """
    dataset, estimates = fitted.data("plot_diagnostics")[0], fitted.estimates
    rows, layout = dataset.follow_up, dataset.spec.layout
    ends = np.unique(np.quantile(event_times, np.linspace(0, 1, _STEPS), method="inverted_cdf"))
    unmeasured = replace(
        dataset.cross, table=np.zeros((_MOST_AT_RISK, dataset.cross.table.shape[1]))
    )
    hazards = np.zeros((len(ends), layout.n_causes))
    with Threads(fitted.n_jobs) as threads:
        for at, (landmark, end) in enumerate(
            zip([np.nextafter(ends[0], -np.inf), *ends], ends, strict=False)
        ):
            subjects = rows.subject[(rows.start <= landmark) & (landmark < rows.stop)]
            if not len(subjects):
                continue
            if len(subjects) > _MOST_AT_RISK:
                subjects = subjects[np.linspace(0, len(subjects) - 1, _MOST_AT_RISK).astype(int)]
            cohort = Cohort.of(
                layout, unmeasured, _until(rows.take(subjects), landmark), events=estimates.events
            )
            windows = Windows(
                cohort, np.full(len(cohort), landmark), np.full((len(cohort), 1), end)
            )
            hazards[at] = windows.risks(estimates.params, prediction_digits(fitted), threads)[
                :, 0
            ].mean(axis=0)
    return ends, incidence_from_hazards(hazards)


def _until(rows: FollowUp, landmark: float) -> FollowUp:
    kept = rows.start <= landmark
    return FollowUp(
        rows.subject[kept],
        rows.start[kept],
        np.minimum(rows.stop[kept], landmark),
        np.full(np.count_nonzero(kept), -1),
        tuple(strata[kept] for strata in rows.strata),
        tuple(covariates[kept] for covariates in rows.covariates),
    )
