# %% [markdown]
# # A biobank on the age scale
#
# People enrol between the ages of 40 and 70 at four centres, and are followed for 8 to 14 years.
# Two markers are measured about every two years. Some start a treatment during follow-up. The
# data are simulated, so every estimate can be set beside the truth.

# %%
from pathlib import Path

import pandas as pd

import jmfit

figures = Path("figures/cohort")
figures.mkdir(parents=True, exist_ok=True)

study = jmfit.simulate(
    20_000,
    n_markers=2,
    beta=[[5, 1.5, 0.2, 0.1], [10, 1, 0.2, -0.1]],
    cov_re=[1, 0.04, 1, 0.04],
    gamma=[[0.5, 0.1], [-0.3, 0.05]],
    alpha=[[0.5, 2, -0.4, 1], [0.3, 0, 0, 0]],
    treatment=[-0.5, 0],
    baseline=[2e-6, 1e-6],
    shape=3,
    entry=(40, 70),
    censoring=(8, 14),
    n_strata=4,
    visits=2,
    jitter=0.5,
    missing=0.1,
    rng=1,
)
visits, follow_up = study.data, study.surv_data
follow_up = follow_up.assign(status=follow_up["status"].map({0: "censored", 1: "cvd", 2: "other"}))
print(visits.head(8).round(2), end="\n\n")
print(follow_up.head(6).round(2))

# %% [markdown]
# ## Two clocks
#
# `follow_up` has a row for each stretch of age, `(start, stop]`, in which the covariates stay the
# same. Visits are timed in years since enrolment. `time_origin="entry"` ties the two clocks: visit
# time is zero at the age in the column `entry`.

# %%
markers = ["y1 ~ x1 + x2 + time + (1 + time | id)", "y2 ~ x1 + x2 + time + (1 + time | id)"]
fit = jmfit.jmfit(
    markers,
    "Surv(start, stop, status) ~ x1 + x2 + treated + strata(centre)",
    visits,
    surv_data=follow_up,
    time_origin="entry",
)
print(fit.summary())

# %%
truth = study.params.rename({"1": "cvd", "2": "other"}, level="outcome")
table = fit.summary_frame()[["estimate", "lower", "upper"]].assign(truth=truth)
print(table.loc[["survival", "association"]].round(3))
is_covered = table["truth"].between(table["lower"], table["upper"])
print(f"\n{is_covered.sum()} of {len(table)} intervals hold the truth.")

# %% [markdown]
# ## A baseline for each centre and cause

# %%
fit.plot_baseline().savefig(figures / "baselines.png", dpi=120)

# %% [markdown]
# ## A smaller model for the rarer cause
#
# A dict gives each cause its own formula, and `associations` says which markers enter its hazard.
# The likelihood ratio tests whether `y2` and the treatment matter for `other`; in truth neither
# does.

# %%
smaller = jmfit.jmfit(
    markers,
    {
        "cvd": "Surv(start, stop, status) ~ x1 + x2 + treated + strata(centre)",
        "other": "Surv(start, stop, status) ~ x1 + x2 + strata(centre)",
    },
    visits,
    surv_data=follow_up,
    time_origin="entry",
    associations={"other": ["y1"]},
    start_params=fit,
)
statistic, pvalue, df = fit.compare_lr_test(smaller)
print(f"chi2 = {statistic:.2f} on {df} degrees of freedom, p = {pvalue:.2f}")
smaller.plot_hazard_ratios().figure.savefig(figures / "hazard_ratios.png", dpi=120)

# %% [markdown]
# ## Risk by age
#
# Landmarks and horizons are ages. Covariates keep the values that they have at the landmark, so
# the same person can be asked about with and without the treatment. This is a causal contrast only
# if, given the covariates and random effects, treatment is unconfounded, as it is in this
# simulation.

# %%
person = {"id": 1, "x1": 1, "x2": 0.0}
history = pd.DataFrame({**person, "time": [0, 2, 4], "y1": [7.0, 7.9, 8.6], "y2": [10.4, 10, 9.9]})
for treated in (0, 1):
    covariates = pd.DataFrame([{**person, "entry": 58, "start": 58, "centre": 2}])
    risks = smaller.predict_risk(
        history, 62, [67, 72], surv_data=covariates.assign(treated=treated), ci=True
    )
    print(f"treated = {treated}\n{risks.round(3).to_string(index=False)}\n")
print(f"The figures are in the folder {figures.as_posix()}")
