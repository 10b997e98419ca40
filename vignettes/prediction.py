# %% [markdown]
# # Dynamic prediction
#
# A joint model updates a patient's risks with every visit. This follows one patient of the PBC
# trial, asks whether the model predicts better than a Cox model on baseline values, and saves it.

# %%
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

import jmfit

figures = Path("figures/prediction")
figures.mkdir(parents=True, exist_ok=True)

pbc = jmfit.datasets.load_pbc()
markers = [
    "log(serBilir) ~ year + (1 + year | id)",
    "albumin ~ year + (1 + year | id)",
    "log(prothrombin) ~ year + (1 | id)",
]
survival = "Surv(years, status) ~ age"
fit = jmfit.jmfit(markers, survival, pbc)

# %% [markdown]
# ## One patient, as visits accrue
#
# A prediction uses the measurements up to its landmark, and that the patient is event-free there.
# Later rows are ignored, and no outcome columns are needed. Here is the risk of each event in the
# three years after each visit, with a 95% interval for the uncertainty of the model.

# %%
patient = pbc.loc[pbc["id"] == 11, ["id", "year", "age", "serBilir", "albumin", "prothrombin"]]
patient = patient[patient["year"] < 9]
risks = pd.concat(
    fit.predict_risk(patient, landmark=visit, horizons=3, relative=True, ci=True)
    for visit in patient["year"]
)
by_visit = risks.pivot(index="landmark", columns="cause", values=["risk", "lower", "upper"])
by_visit = by_visit.swaplevel(axis=1)[fit.causes]
by_visit.insert(0, ("", "bilirubin"), patient["serBilir"].to_numpy())
print(by_visit.rename(index="{:.1f}".format).round(3))

# %%
fit.plot_prediction(patient, landmark=6, horizon=11).savefig(figures / "patient.png", dpi=120)

# %% [markdown]
# ## Accuracy, by cross-validation
#
# Scores on the data of the fit flatter it. `cross_validate` refits the model without each fold of
# patients and scores the held-out risks, among those still at risk at the landmark.

# %%
patients = pbc.drop_duplicates("id").set_index("id")  # each one's first visit
folds = pd.Series(np.random.default_rng(1).permutation(len(patients)) % 5, patients.index)
landmarks, window = [1, 2, 3, 4, 5, 6], 3
joint_scores = fit.cross_validate(landmarks, window, folds=folds, relative=True)
joint_scores = joint_scores[joint_scores["cause"] == "dead"]
print(joint_scores.round(3).to_string(index=False))

# %% [markdown]
# ## Against a Cox model on baseline values
#
# `jmfit.metrics` scores risks from any model. The rival has a Cox model for each cause, on age and
# the three markers at the first visit, and is tested on the same folds.

# %%
baseline = np.log(patients[["serBilir", "prothrombin"]]).join(patients[["albumin", "age"]])
baseline -= baseline.mean()


def cox_risks_of_death(train, test):
    """A column per landmark: the cumulative incidence, from both cause-specific hazards."""
    years = patients.loc[train, "years"].to_numpy()
    times, hazards = np.unique(years), {}
    for cause in fit.causes:
        events = (patients.loc[train, "status"] == cause).to_numpy()
        coef = PHReg(years, baseline.loc[train], status=1 * events).fit().params
        at_risk = (years >= times[:, None]) @ np.exp(baseline.loc[train] @ coef)
        jumps = (years[events] == times[:, None]).sum(axis=1) / at_risk
        hazards[cause] = np.outer(np.exp(baseline.loc[test] @ coef), jumps)
    total, risks = sum(hazards.values()), {}
    share = np.divide(hazards["dead"], total, out=np.zeros_like(total), where=total > 0)
    for landmark in landmarks:
        inside = total * ((times > landmark) & (times <= landmark + window))
        event_free = np.exp(inside - inside.cumsum(axis=1))
        risks[landmark] = (event_free * -np.expm1(-inside) * share).sum(axis=1)
    return pd.DataFrame(risks, test)


cox_risks, joint_risks = [], []
for fold in range(5):
    train, test = folds.index[folds != fold], folds.index[folds == fold]
    cox_risks.append(cox_risks_of_death(train, test))
    refit = jmfit.jmfit(markers, survival, pbc[pbc["id"].isin(train)], start_params=fit)
    joint_risks.append(refit.predict_risk(pbc[pbc["id"].isin(test)], landmark=5, horizons=8))
cox_risks = pd.concat(cox_risks)
joint_risks = pd.concat(joint_risks).query("cause == 'dead'").set_index("id")["risk"]

outcomes = patients["years"], patients["status"]
print("Death between years 5 and 8: the joint model, with the Cox model as the reference")
gain = jmfit.metrics.compare(*outcomes, joint_risks, cox_risks[5], 8, landmark=5, cause="dead")
print(gain.round(3))

# %%
cox_scores = pd.DataFrame(
    {"landmark": start, "horizon": start + window, "cause": "dead"}
    | dict(jmfit.metrics.score(*outcomes, risk, start + window, landmark=start, cause="dead"))
    for start, risk in cox_risks.items()
)
both = {"joint model": joint_scores, "Cox at baseline": cox_scores}
fit.plot_scores(both).savefig(figures / "scores.png", dpi=120)

# %% [markdown]
# Baseline values go stale, while the joint model keeps up with the patient. With so few events in
# each window the intervals are wide; the paired difference above is the sharper comparison.
#
# Are the held-out risks of the right size? Group the patients by predicted risk:

# %%
table = jmfit.metrics.calibration(*outcomes, joint_risks, 8, landmark=5, cause="dead", bins=4)
print(table.round(3))

# %% [markdown]
# ## Saving and loading
#
# The file holds the estimates and the baseline hazards, and no patient's rows or ids. Loading it
# runs no code.

# %%
import tempfile

with tempfile.TemporaryDirectory() as folder:
    fit.save(Path(folder) / "pbc.jmfit")
    loaded = jmfit.load(Path(folder) / "pbc.jmfit")

new_patient = pd.DataFrame(
    {
        "id": "A",
        "age": 55,
        "year": [0.0, 1.0, 2.0],
        "serBilir": [1.4, 2.0, 3.1],
        "albumin": [3.6, 3.4, np.nan],
        "prothrombin": [10.5, 10.9, 11.0],
    }
)
print(loaded.predict_risk(new_patient, landmark=2, horizons=[4, 7], ci=True).round(3))
print(f"\nThe figures are in the folder {figures.as_posix()}")
