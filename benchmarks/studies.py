"""Simulation studies of the intervals and the predicted risks.

Usage: python benchmarks/studies.py [STUDY ...] [--replicates N]
"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import jmfit

from report import show

COV_TYPES = ("oim", "sandwich", "opg")
GROUPS = {
    "longitudinal": "fixed effects",
    "residual": "residual variances",
    "survival": "hazard covariates",
    "association": "associations",
    "covariance": "covariances",
}


def heavy_tails(seed: int):
    """t(4) errors, random effects that are all correlated 0.4, and three causes."""
    cov_re = 0.4 + 0.6 * np.eye(6)
    return jmfit.simulate(1000, n_markers=3, n_causes=3, cov_re=cov_re, error_df=4, rng=seed)


def age_scale(seed: int):
    """Entry at 40 to 70, Weibull hazards in four strata, and a treatment that starts later."""
    return jmfit.simulate(
        2000,
        n_markers=2,
        entry=(40, 70),
        n_strata=4,
        treatment=[-0.5, 0.2],
        shape=3,
        baseline=6e-6,
        rng=seed,
    )


def replicate(design: Callable, seed: int) -> pd.DataFrame:
    study = design(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a failure counts in `converged` and in the coverage
        fit = study.fit(n_jobs=1, progress=False)
        frames = {kind: fit.with_cov_type(kind).summary_frame() for kind in COV_TYPES}
    return pd.concat(
        {
            kind: frame.assign(truth=study.params, converged=fit.converged)
            for kind, frame in frames.items()
        },
        names=["cov_type"],
    )


def coverage_study(design: Callable, replicates: int) -> None:
    with ProcessPoolExecutor() as pool:
        frames = list(pool.map(partial(replicate, design), range(replicates), chunksize=10))
    results = pd.concat(frames).reset_index()
    results["covers"] = 100.0 * results["truth"].between(results["lower"], results["upper"])
    scores = results.groupby(["cov_type", "block", "outcome", "term"], sort=False).agg(
        truth=("truth", "first"),
        mean=("estimate", "mean"),
        sd=("estimate", "std"),
        se=("se", "mean"),
        coverage=("covers", "mean"),
    )
    scores["ratio"] = scores["se"] / scores["sd"]
    both = pd.concat(
        [
            scores.rename(GROUPS, level="block"),
            scores.rename(lambda _: "all", level="block"),
        ]
    )
    means = both.groupby(["block", "cov_type"], sort=False)[["coverage", "ratio"]].mean()
    cells = means.apply(lambda row: f"{row['coverage']:.1f} ({row['ratio']:.2f})", axis=1)
    table = cells.unstack().loc[[*GROUPS.values(), "all"], list(COV_TYPES)]
    table.loc["the least of all"] = (
        scores.groupby("cov_type")["coverage"].min().map("{:.1f}".format)
    )
    converged = sum(frame["converged"].iloc[0] for frame in frames)
    title = f"{design.__doc__} {converged} of {replicates} fits converged."
    show(f"{title} Coverage in % (mean SE / SD)", table.rename_axis("parameters").reset_index())
    treatment = scores.xs("oim").query("term == 'treated'").drop(columns="ratio")
    if len(treatment):
        show("The treatment's log hazard ratios", treatment.droplevel([0, 2]).reset_index())


def calibration_study() -> None:
    fit, test = jmfit.simulate(20_000, rng=1).fit(), jmfit.simulate(200_000, rng=2)
    outcomes, landmark, horizon = test.data.drop_duplicates("id").set_index("id"), 2.0, 5.0
    risks = fit.predict_risk(test.data, landmark, horizon).set_index("id")
    tables = {
        cause: jmfit.metrics.calibration(
            outcomes["stop"], outcomes["status"], own["risk"], horizon, landmark=2, cause=cause
        )[["predicted", "observed", "se"]]
        for cause, own in risks.groupby("cause")
    }
    table = pd.concat(tables, axis=1)
    table.columns = [f"cause {cause}: {name}" for cause, name in table.columns]
    table.insert(0, "tenth", table.index + 1)
    show("Risks in (2, 5] from a fit on 20,000, on 200,000 new subjects", table, digits=4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="heavy_tails, age_scale or calibration")
    parser.add_argument("--replicates", type=int, default=500)
    options = parser.parse_args()
    studies = {
        "heavy_tails": partial(coverage_study, heavy_tails, options.replicates),
        "age_scale": partial(coverage_study, age_scale, options.replicates),
        "calibration": calibration_study,
    }
    if unknown := set(options.studies) - set(studies):
        parser.error(f"unknown studies: {sorted(unknown)}")
    for name in options.studies or studies:
        studies[name]()


if __name__ == "__main__":
    main()
