# %% [markdown]
# # The paper's simulation study, by both methods
#
# Do the estimates centre on the truth, and do 95% intervals hold it 95% of the time? This reruns
# the study of Li, Ouyang, Zhou, Cui and Li (2025), arXiv:2506.12741: 800 subjects, five markers
# with random intercepts and slopes, and two causes. Those are the defaults of `jmfit.simulate`.
#
# The script runs 20 replicates unless told otherwise. The full study is
# `python vignettes/simulation.py --replicates 300`.

# %%
import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jmfit

parser = argparse.ArgumentParser(description="Rerun the simulation study of Li et al. (2025).")
parser.add_argument("--replicates", type=int, default=20)
replicates = parser.parse_known_args()[0].replicates  # a notebook passes arguments of its own

frames, converged, outcomes = {}, [], []
for seed in range(replicates):
    study = jmfit.simulate(rng=seed)
    outcomes.append(study.data.drop_duplicates("id")["status"].value_counts(normalize=True))
    for method in ("exact", "normal"):
        fit = study.fit(method=method)
        frames[method, seed] = fit.summary_frame().assign(truth=study.params)
        converged.append(fit.converged)
        if method == "exact":
            frames["exact, opg", seed] = fit.with_cov_type("opg").summary_frame()
            frames["exact, opg", seed]["truth"] = study.params

shares = pd.concat(outcomes, axis=1).mean(axis=1)
print(f"{replicates} replicates; {sum(converged)} of {len(converged)} fits converged.")
print(f"Cause 1: {shares[1]:.0%} of subjects. Cause 2: {shares[2]:.0%}.")

# %% [markdown]
# ## The study in one table
#
# `exact` is jmfit's default: maximum likelihood, with standard errors from the observed
# information. `normal` is the paper's method with the paper's standard errors, the outer product of
# gradients (`opg`). The means are over all 104 parameters; the last two columns are the mean ratio
# of a cause's ten association estimates to their true values.

# %%
results = pd.concat(frames, names=["method", "seed"])
results["error"] = results["estimate"] - results["truth"]
results["covers"] = results["truth"].between(results["lower"], results["upper"])
scores = results.groupby(["method", "block", "outcome", "term"], sort=False).agg(
    truth=("truth", "first"),
    bias=("error", "mean"),
    sd=("estimate", "std"),
    se=("se", "mean"),
    coverage=("covers", lambda covers: 100 * covers.mean()),
)
methods = {method: own.droplevel("method") for method, own in scores.groupby("method")}

overview = {}
for method, own in methods.items():
    associations = own.xs("association")
    ratios = (1 + associations["bias"] / associations["truth"]).groupby("outcome").mean()
    overview[method] = {
        "mean coverage": own["coverage"].mean(),
        "least coverage": own["coverage"].min(),
        "mean SE / SD": (own["se"] / own["sd"]).mean(),
        **{f"alpha / truth, cause {cause}": ratio for cause, ratio in ratios.items()},
    }
print(pd.DataFrame(overview).T.round(2).to_string())

# %% [markdown]
# The normal approximation shrinks the associations by about a tenth. The outer product of gradients
# overstates the standard errors by about as much, whichever method made the estimates, and that
# hides the shrinkage in the coverage.
#
# ## Each parameter, beside the paper's table
#
# The paper's names are `beta_{marker}{term}`, `gamma_{cause}{covariate}` and
# `alpha_{cause}{marker}{1 for the intercept, 2 for the slope}`. It leaves out the covariances.

# %%
published = Path(globals().get("__file__", "")).parent / "data"  # a notebook has no __file__
paper = pd.read_csv(published / "paper_simulation.csv", index_col="parameter", dtype=str)

labels = study.params.index.to_frame()
is_variance = (labels["block"] == "covariance") & (labels["outcome"] == labels["term"])
in_paper_order = [
    *labels.index[labels["block"].isin(["longitudinal", "residual"])],
    *labels.index[is_variance],
    *labels.index[labels["block"].isin(["survival", "association"])],
]
assert np.allclose(study.params[in_paper_order], paper["truth"].astype(float))

columns = {"": paper[["truth"]], "paper": paper.drop(columns="truth")}
for method in ("normal", "exact"):
    own = methods[method].loc[in_paper_order, ["bias", "sd", "se", "coverage"]]
    columns[method] = own.set_axis(paper.index).round(3).round({"coverage": 1})
table = pd.concat(columns, axis=1).rename(columns={"coverage": "cover"})
print(table.rename_axis(None).to_string())

# %% [markdown]
# Two differences from the paper come from the design and not from the method. Its stated parameters
# give the shares of events printed above, and not the 28% and 25% that it reports, so the second
# cause's estimates vary more here. And its SD of 0.02 for the slopes (`beta_13` and so on) is below
# what 800 subjects allow: even known random slopes of variance 1 would leave 1 / sqrt(800) = 0.035.

# %%
import matplotlib.pyplot as plt

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for method, shape, colour in [("exact", "o", "#0072B2"), ("normal", "s", "#D55E00")]:
    own = methods[method].xs("association")
    ax.plot(own["truth"], own["bias"], shape, color=colour, alpha=0.7, label=method)
ax.axhline(0, color="grey", linewidth=0.8)
ax.set(xlabel="True association", ylabel=f"Mean error over {replicates} replicates")
ax.legend(title="Method")

figures = Path("figures/simulation")
figures.mkdir(parents=True, exist_ok=True)
figure.savefig(figures / "bias.png", dpi=120)
print(f"The figure is in the folder {figures.as_posix()}")
