"""Expected marker values at any time."""

from typing import Any

import numpy as np
import pandas as pd

from jmfit._data.history import History
from jmfit._data.sources import Source
from jmfit._data.spec import MarkerSpec
from jmfit._data.tables import stack_columns
from jmfit._engine.posterior import JointPosterior
from jmfit._errors import DataError
from jmfit._formulas.evaluation import columns_of, required_columns
from jmfit._formulas.values import Rows, is_missing, listing, pick
from jmfit._inference.fitted import Fitted
from jmfit._prediction.risk import cohort_of, prediction_digits, times_of
from jmfit._results.base import critical_value
from jmfit._threads import Threads
from jmfit._typing import Floats, Ints


def last_known_rows(source: Source, time: str, name: str, n_subjects: int) -> Ints:
    """Per subject, the last row with `name` by the landmark, else the first after it, or -1."""
    visits = source.visits
    rows = np.flatnonzero((visits.subject >= 0) & ~is_missing(visits.rows.columns[name]))
    times, late = np.asarray(visits.rows.columns[time])[rows], visits.late[rows]
    order = np.lexsort((np.nan_to_num(np.where(late, -times, times), nan=-np.inf), ~late))
    chosen = np.full(n_subjects, -1)
    chosen[visits.subject[rows[order]]] = rows[order]  # the last assignment stands
    return chosen


def _covariates(history: History, marker: MarkerSpec, source: Source) -> Rows:
    """One row per subject, with the marker's covariates as last known."""
    if source.is_lazy:
        raise ValueError(
            "predict_markers needs its data in memory: call .compute() on the subjects wanted."
        )
    current = history.intervals.table.rows.take(history.intervals.is_last).columns
    columns = {}
    for name in columns_of(*marker.covariate_nodes):
        if name == history.time:
            continue
        rows = last_known_rows(source, history.time, name, len(history.ids))
        columns[name] = pick(source.visits.rows.columns[name], rows)
        if name in current and (rows < 0).any():  # a subject without visits has its survival row
            both = stack_columns([columns[name], current[name]])
            columns[name] = both[np.arange(len(rows)) + len(rows) * (rows < 0)]
        if name in required_columns(*marker.covariate_nodes) and is_missing(columns[name]).any():
            raise DataError(
                f"The trajectory of {marker.name!r} needs {name!r}, which is missing for "
                f"{history.ids.name} {listing(history.ids[is_missing(columns[name])])}. Give it in "
                "a row of data."
            )
    return Rows(len(history.ids), columns)


def _designs(
    marker: MarkerSpec, covariates: Rows, subjects: Ints, time: str, times: Floats
) -> tuple[Floats, Floats]:
    """X and Z as (subjects, times, columns), in the user's units."""
    rows = covariates.take(np.tile(subjects, len(times)))
    rows.columns[time] = np.repeat(times, len(subjects))
    designs = [design.matrix(rows) for design in (marker.fixed, marker.random)]
    if not all(np.isfinite(design).all() for design in designs):
        raise DataError(
            f"The formula of {marker.name!r} is not finite at some of the times {listing(times)}."
        )
    fixed, random = (d.reshape(len(d), len(times), len(subjects)).T for d in designs)
    return fixed, random


def marker_frame(
    fitted: Fitted,
    cov_type: str,
    history: History,
    times: Any,
    *,
    is_population: bool,
    with_noise: bool,
    alpha: float,
    threads: Threads,
) -> pd.DataFrame:
    spec, params, units = fitted.estimates.spec, fitted.estimates.params, fitted.units
    layout, times, margin = spec.layout, times_of(times, "times"), critical_value(alpha)
    cohort, values = cohort_of(fitted, history), units.values(params)
    joint = JointPosterior(cohort, params, prediction_digits(fitted), threads)
    covariates = [
        _covariates(history, *pair) for pair in zip(spec.markers, history.sources, strict=True)
    ]
    covariance = fitted.covariance(cov_type)
    beta_root = np.where(covariance.flat[layout.beta, None], np.nan, covariance.root[layout.beta])
    beta_cov, factor = beta_root @ beta_root.T, units.random @ params.factor
    mean, variance = np.empty((2, len(cohort), layout.n_markers, len(times)))

    def fill(block: slice) -> None:
        subjects, posterior = cohort.members[block], joint.moments(block)
        for g, marker in enumerate(spec.markers):
            x, z = _designs(marker, covariates[g], subjects, history.time, times)
            own = layout.fixed_slices[g]
            on_z = z @ factor[layout.random_slices[g]]
            centre, gradient = x @ values[own], x @ units.fixed[own]
            if is_population:
                left = with_noise * (on_z**2).sum(axis=2)
            else:
                centre += (on_z * posterior.mean[:, None]).sum(axis=2)
                left = (on_z @ posterior.cov * on_z).sum(axis=2)
                # A subject's own measurements make up for part of any error in beta.
                gradient -= on_z @ posterior.spread[:, layout.q :].swapaxes(1, 2)
            left += (gradient @ beta_cov * gradient).sum(axis=2) + with_noise * values[
                layout.sigma2
            ][g]
            mean[subjects, g], variance[subjects, g] = centre, left

    list(cohort.map(threads, fill, cohort.blocks()))
    half_width = margin * np.sqrt(variance).ravel()
    marker_codes = np.tile(np.repeat(np.arange(layout.n_markers), len(times)), len(cohort))
    return pd.DataFrame(
        {
            spec.id_column: history.ids.repeat(layout.n_markers * len(times)),
            "marker": pd.Index(spec.marker_names).take(marker_codes),
            "time": np.tile(times, len(cohort) * layout.n_markers),
            "mean": mean.ravel(),
            "lower": mean.ravel() - half_width,
            "upper": mean.ravel() + half_width,
        }
    )
