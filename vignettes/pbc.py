# %% [markdown]
# # Five liver markers, death and transplantation
#
# This is the application in Li, Ouyang, Zhou, Cui and Li (2025), arXiv:2506.12741. The Mayo Clinic
# trial gave D-penicillamine or placebo to 312 patients with primary biliary cirrhosis (PBC), and
# measured their blood about once a year until death, transplantation or the end of the study.
#
# ## The model
#
# Each marker has a mixed model. The random effects of all five are correlated, and they enter the
# hazards of both causes.

# %%
from pathlib import Path

import pandas as pd

from jmfit import datasets, jmfit

pbc = datasets.load_pbc()
markers = [
    "log(platelets) ~ year + drug + (1 + year | id)",
    "log(serBilir) ~ year + drug + (1 + year | id)",
    "log(SGOT) ~ year + drug + (1 | id)",
    "albumin ~ year + drug + (1 | id)",
    "prothrombin ~ year + drug + (1 + year | id)",
]
survival = "Surv(years, status) ~ drug"
fit = jmfit(markers, survival, pbc)
print(fit.summary())

# %% [markdown]
# ## Beside the paper's table
#
# `method="normal"` is the paper's approximation, with the paper's standard errors. The last column
# is the distance from the paper's estimate to the exact one, in the paper's standard errors.

# %%
normal = jmfit(markers, survival, pbc, method="normal")

published = Path(globals().get("__file__", "")).parent / "data"  # a notebook has no __file__
paper = pd.read_csv(published / "paper_pbc.csv", index_col=[0, 1, 2])
paper = paper.loc[[label for label in fit.params.index if label in paper.index]]
table = pd.DataFrame(
    {
        "paper": paper["estimate"],
        "(se)": paper["se"],
        "normal": normal.params.reindex(paper.index),
        "(opg)": normal.bse.reindex(paper.index),
        "exact": fit.params.reindex(paper.index),
        "(oim)": fit.bse.reindex(paper.index),
    }
)
table["gap"] = (table["exact"] - table["paper"]) / table["(se)"]
for block, rows in table.groupby("block", sort=False):
    rows = rows.droplevel("block").rename_axis([None, None])
    print(f"\n{block}\n{rows.to_string(float_format='%.3f')}")

is_death = table.index.get_level_values("outcome") == "dead"
print()
for name, rows in [("do not concern death", table[~is_death]), ("concern death", table[is_death])]:
    print(f"{len(rows)} rows {name}. Largest gap: {rows['gap'].abs().max():.2f} SE")

# %% [markdown]
# **The 40 rows that do not concern death agree. The nine rows for death do not, and we cannot
# reproduce them by either method.** The paper gives the drug a log hazard ratio for death of
# -2.177, which would prevent nine deaths in ten, and gives bilirubin no effect. Three things speak
# against those rows:
#
# 1. The two arms are about equally large and have about as many deaths.
# 2. An ordinary Cox model finds no effect of the drug, and a strong one of bilirubin.
# 3. FastJM 1.6.0, the paper's own software, gives for this model what `method="normal"` gives.
#
# The cause is not established. FastJM 1.5.2 lists a fix for tied event times, which PBC has.

# %%
import numpy as np
from statsmodels.duration.hazard_regression import PHReg

patients = pbc.drop_duplicates("id")  # the first visit of each
print(pd.crosstab(patients["drug"], patients["status"], margins=True), end="\n\n")

baseline = pd.DataFrame(
    {"drug": 1.0 * (patients["drug"] == "D-penicil"), "log(serBilir)": np.log(patients["serBilir"])}
)
cox = PHReg(patients["years"], baseline, status=1 * (patients["status"] == "dead")).fit()
print("Cox model for death, on values at the first visit")
print(pd.DataFrame({"coef": cox.params, "se": cox.bse}, baseline.columns).round(3), end="\n\n")

fastjm = pd.read_csv(published / "fastjm_pbc.csv", index_col=[0, 1, 2])["estimate"]
death = table[is_death].assign(FastJM=fastjm)[["paper", "FastJM", "normal", "exact"]]
print("Log hazard ratios for death")
print(death.droplevel(["block", "outcome"]).round(3))

# %% [markdown]
# The approximation itself also costs something. It shrinks the associations, and, run until it
# converges, it biases the fixed effects. The intercept of log bilirubin should be near the mean of
# the placebo arm at its first visit:

# %%
intercept = ("longitudinal", "log(serBilir)", "Intercept")
observed = baseline.loc[baseline["drug"] == 0, "log(serBilir)"].mean()
print(f"observed {observed:.2f}, exact {fit.params[intercept]:.2f}", end=", ")
print(f"normal {normal.params[intercept]:.2f}")

# %% [markdown]
# ## How the markers move together

# %%
figures = Path("figures/pbc")
figures.mkdir(parents=True, exist_ok=True)
fit.plot_re_corr().figure.savefig(figures / "correlations.png", dpi=120)

# %% [markdown]
# The correlations describe one failing liver. Patients who start with high bilirubin also have high
# SGOT, a long prothrombin time and low albumin. Their bilirubin then rises faster and their
# platelets fall faster. So each marker tells much about the others, and an association in this
# model is what a marker adds to the other four.
#
# ## Which markers predict which event

# %%
print(fit.test_associations().round(4))
fit.plot_hazard_ratios().figure.savefig(figures / "hazard_ratios.png", dpi=120)

# %% [markdown]
# - **Bilirubin** dominates. One standard deviation more in a patient's starting level, or in its
#   rate of rise, goes with about four times the hazard of death, and with a yet higher hazard of
#   transplantation. That is partly because clinicians list patients by their bilirubin.
# - **Albumin**: one standard deviation more goes with about a third of the hazard of death.
# - **SGOT** has a hazard ratio under one, but only at a given bilirubin, with which it is strongly
#   correlated. This does not make a high SGOT good.
# - **Platelets and prothrombin time** add little to the other three.
# - **The drug** shows no effect on either hazard. It goes with lower SGOT and platelets, but the
#   formulas give it the same effect at every visit, the first included, so this may in part be a
#   difference between the arms at enrolment. `year:drug` would ask about the rate of change.
#
# With 29 transplantations for nine coefficients, that cause's estimates are rough. All of these are
# associations, and say nothing of what changing a marker would do.
#
# ## Checking the model

# %%
fit.plot_trajectories().savefig(figures / "trajectories.png", dpi=110)
fit.plot_diagnostics().savefig(figures / "diagnostics.png", dpi=90)
print(fit.test_proportional_hazards().xs("GLOBAL", level="term").round(3))

# %% [markdown]
# The residuals have heavy tails, above all those of prothrombin time, so publish the standard
# errors of `fit.with_cov_type("sandwich")`. The model expects too many deaths after about six
# years, and there is some evidence that the hazard ratios change over follow-up: read them as
# averages over time.

# %%
print(f"The figures are in the folder {figures.as_posix()}")
