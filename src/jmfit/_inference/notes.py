"""Say in words what went wrong with a fit, and what to do about it."""

import numpy as np

from jmfit._engine.parameters import triangular_factor
from jmfit._formulas.values import listing
from jmfit._inference.fitted import Estimates, Fitted

_DETECTED = 1.645  # z of a variance
_NOTABLE_BIAS, _SERIOUS_BIAS = 0.5, 1.0  # in standard errors
_SIMPLIFY = "Simplify the random effects, or let fewer markers enter the hazards (associations=)."


def has_converged(estimates: Estimates) -> bool:
    return estimates.status == "converged" and not estimates.diagnosis.diverging.any()


def problems(fitted: Fitted, cov_type: str) -> list[str]:
    """Each of these is a warning, and a note in the summary."""
    found = [
        *_stopping(fitted),
        *_boundaries(fitted),
        *_near_boundary(fitted),
        *_few_events(fitted.estimates),
        *_small_risk_sets(fitted, _SERIOUS_BIAS, np.inf),
    ]
    diagnosis, units = fitted.estimates.diagnosis, fitted.units
    if diagnosis.diverging.any():
        found.append(
            f"These coefficients diverge to infinity: {units.describe(diagnosis.diverging)}. Their "
            "estimates are arbitrary and have no standard errors. This happens when a level has "
            "no events of a cause, the events are too few, or a random effect has no variance: "
            "merge levels, or give that cause a smaller formula (surv_formula as a dict, "
            "associations=)."
        )
    if (flat := fitted.covariance(cov_type).flat).any():
        other = "; or try cov_type='oim'" if cov_type == "opg" else ""
        found.append(
            f"The information matrix ({cov_type}) is not positive definite, so there are no "
            f"standard errors for {units.describe(flat)}. The data may not identify them: drop "
            f"these terms, or simplify the random effects{other}."
        )
    return found


def _stopping(fitted: Fitted) -> list[str]:
    estimates = fitted.estimates
    distance = estimates.history[-1].distance if estimates.history else np.inf
    moving = estimates.diagnosis.moving
    where = f"The last step was {distance:.2g} standard errors long"
    where += f", mostly in {fitted.units.describe(moving)}." if moving.any() else "."
    if estimates.status == "maxiter":
        return [
            f"The fit did not converge in maxiter={estimates.maxiter} E-steps. {where} Raise "
            "maxiter, or go on from here with start_params."
        ]
    if estimates.status == "quadrature":
        return [
            "The integral over the random effects could not be shown to be accurate, because the "
            f"associations are very strong or the causes many. {_SIMPLIFY}"
        ]
    if estimates.status == "stalled" or (
        estimates.status == "diverged" and not estimates.diagnosis.diverging.any()
    ):
        return [f"The fit stopped before it converged, as no step improved it. {where} {_SIMPLIFY}"]
    return []


def _boundaries(fitted: Fitted) -> list[str]:
    units, diagnosis, found = fitted.units, fitted.estimates.diagnosis, []
    layout, effects = units.layout, np.array(units.spec.effect_names, dtype=object)
    held = ""
    if diagnosis.aliased.any():
        held = (
            f" Not identified, and so held at zero: {units.describe(diagnosis.aliased)}. The other "
            "associations take in whatever acts through them."
        )
    is_zero = diagnosis.vanished[layout.covariance][units.lower[0] == units.lower[1]]
    if is_zero.any():
        found.append(
            f"The variance of {listing(effects[is_zero])} is at zero, a boundary. Remove such a "
            f"random effect from its formula.{held}"
        )
    if (dependent := diagnosis.redundant & ~is_zero).any():
        found.append(
            f"The covariance of the random effects is singular (rank {diagnosis.rank} of "
            f"{layout.q}), a boundary: {listing(effects[dependent])} has no variance beyond what "
            "the other effects explain (a correlation of 1). Remove it from its formula; the "
            f"standard errors take the rank as known.{'' if is_zero.any() else held}"
        )
    if (exact := diagnosis.vanished[layout.sigma2]).any():
        markers = np.array(units.spec.marker_names, dtype=object)[exact]
        found.append(
            f"The residual variance sigma2 of {listing(markers)} is at zero, a boundary: the "
            "random effects fit every measurement. Use fewer random effects for this marker."
        )
    return found


def _near_boundary(fitted: Fitted) -> list[str]:
    """Effects whose variance, given the effects before them, a one-sided test would not find."""
    estimates, (_, rows, columns) = (
        fitted.estimates,
        triangular_factor(fitted.estimates.params.factor),
    )
    cov_type = "oim" if estimates.method == "exact" else "opg"
    lower, root = (
        fitted.units.lower,
        fitted.covariance(cov_type).root[fitted.units.layout.covariance],
    )
    pivots = (lower[0] == lower[1]) & (columns < estimates.diagnosis.rank)
    size = np.abs(estimates.params.factor[rows[pivots], columns[pivots]])
    is_weak = size / 2 < _DETECTED * np.linalg.norm(root[pivots], axis=1)
    if not is_weak.any() or estimates.status != "converged":
        return []
    effects = [estimates.spec.effect_names[row] for row in np.sort(rows[pivots][is_weak])]
    return [
        "The covariance of the random effects is close to singular, a boundary: the variance of "
        f"{listing(effects)} beyond what the other effects explain cannot be told from zero. Its "
        "associations and their standard errors are unreliable: consider removing it from its "
        "formula."
    ]


def _few_events(estimates: Estimates) -> list[str]:
    layout = estimates.spec.layout
    widths = layout.n_covariates + layout.associated.sum(axis=1)
    return [
        f"The cause {name!r} has {events} events for {width} coefficients, so its survival and "
        "association estimates are unreliable. Give it a smaller formula (surv_formula as a dict, "
        "associations=), or merge it with another cause."
        for (name, events), width in zip(estimates.account.events.items(), widths, strict=True)
        if events <= width
    ]


def _small_risk_sets(fitted: Fitted, least: float, most: float) -> list[str]:
    """Causes whose associations are biased by between `least` and `most` standard errors.

    Each jump of a baseline rests on one event. The Cox-Reid adjustment for them is about half the
    latent shares, which grow as the variance of alpha'b. So the score for the log of its SD falls
    short by the shares, and the bias in standard errors is that times the standard error. This is
    the first-order term alone, so it understates a large bias.
    """
    estimates, found = fitted.estimates, []
    # Near a boundary the standard error is too wide for that expansion, and has its own warning.
    if estimates.method != "exact" or not has_converged(estimates) or _near_boundary(fitted):
        return []
    layout, params, root = estimates.spec.layout, estimates.params, fitted.covariance("oim").root
    for k, name in enumerate(estimates.spec.cause_names):
        loading = params.alpha[k] @ params.factor
        slope = params.factor[layout.associated[k]] @ loading / max(loading @ loading, 1e-300)
        bias = estimates.diagnosis.latent_shares[k] * np.linalg.norm(slope @ root[layout.alpha[k]])
        if least <= bias < most:
            found.append(
                f"The risk sets of the cause {name!r} are small for how much is unknown about each "
                f"subject's hazard, which biases its associations toward zero by about {bias:.1f} "
                "standard errors or more, and the markers' slopes with them. Use fewer strata "
                "(a covariate can replace them), or a time scale on which more are at risk at once."
            )
    return found


def remarks(fitted: Fitted) -> list[str]:
    """What a reader of the summary should know, though it calls for no warning."""
    estimates, found = fitted.estimates, _small_risk_sets(fitted, _NOTABLE_BIAS, _SERIOUS_BIAS)
    account, clock = estimates.account, estimates.spec.clock
    if clock.time is None:
        found.append("Visits were not checked against exit times: name their column with time=.")
    elif clock.origin is None:
        found.append(
            f"Visits were not checked against exit times: {clock.time!r} may be on another clock. "
            "Relate the two with time_origin=."
        )
    if account.late_kept:
        found.append(f"{account.late_kept:,} measurements after the exit time were kept.")
    if account.unmeasured:
        found.append(
            f"{account.unmeasured:,} subjects have no measurement and count for survival only."
        )
    if estimates.method == "normal":
        found.append(
            "The normal approximation shrinks the associations and can bias the fixed effects; "
            "llf is the Laplace approximation. Prefer method='exact'."
        )
    return found
