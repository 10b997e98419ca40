"""The model written out plainly from raw rows, sharing no code with the package.

It takes data from `jmfit.simulate`, and integrates over all the random effects on a fixed grid.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import stats


class PlainModel:
    def __init__(self, study, params, baseline, nodes=24):
        """`baseline` is laid out like `baseline_cumhaz`."""
        self.data, self.params = study.data, params
        rows = study.data.drop_duplicates("id") if study.surv_data is None else study.surv_data
        self.rows = rows.assign(start=rows.get("start", -np.inf), centre=rows.get("centre", 0))
        self.effects, self.markers = list(study.random_effects), list(study.long_formulas)
        q = len(self.effects)
        self.cov = np.zeros((q, q))
        self.cov[np.tril_indices(q)] = self.cov.T[np.tril_indices(q)] = params["covariance"]
        labels = baseline.get("stratum", pd.Series("=0", baseline.index))
        self.baseline = baseline.assign(centre=labels.str.split("=").str[1].astype(int))
        groups = self.baseline.groupby(["cause", "centre"])["cumhaz"]
        self.baseline["jump"] = groups.diff().fillna(baseline["cumhaz"])
        self.causes = list(dict.fromkeys(baseline["cause"]))
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
        self.grid = np.array(list(itertools.product(points, repeat=q)))
        self.weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=q)), axis=1)

    def design(self, marker, visits):
        beta = self.params["longitudinal", marker]
        x = visits.assign(Intercept=1.0)
        z = [
            x[name[len(marker) + 1 : -1]] if name.startswith(f"{marker}[") else 0 * x["time"]
            for name in self.effects
        ]
        return x[list(beta.index)].to_numpy(dtype=float) @ beta.to_numpy(), np.column_stack(z)

    def given_markers(self, visits):
        """The measurements' log density, and draws of b on the grid given them."""
        residuals, designs, noise = [], [], []
        for marker in self.markers:
            measured = visits.dropna(subset=marker)
            mean, z = self.design(marker, measured)
            residuals += list(measured[marker] - mean)
            designs.append(z)
            noise += [self.params["residual", marker, "sigma2"]] * len(z)
        if not residuals:
            return 0.0, self.grid @ np.linalg.cholesky(self.cov).T
        z = np.vstack(designs)
        total = z @ self.cov @ z.T + np.diag(noise)
        gain = self.cov @ z.T @ np.linalg.inv(total)
        root = np.linalg.cholesky(self.cov - gain @ z @ self.cov)
        return stats.multivariate_normal(cov=total).logpdf(
            residuals
        ), gain @ residuals + self.grid @ root.T

    def relative_hazard(self, cause, row, b):
        own = self.params[self.params.index.get_level_values("outcome") == cause].droplevel([0, 1])
        alpha = own.reindex(self.effects, fill_value=0.0).to_numpy()
        return np.exp(
            sum(own[term] * row[term] for term in own.index.difference(self.effects)) + b @ alpha
        )

    def jumps(self, cause, row, start, stop):
        own = self.baseline[
            (self.baseline["cause"] == cause) & (self.baseline["centre"] == row["centre"])
        ]
        return own[(own["time"] > start) & (own["time"] <= stop)].set_index("time")["jump"]

    def posterior(self, subject, landmark=None):
        """The subject's log likelihood, the grid of b, and its posterior weights."""
        visits, rows = self.data[self.data["id"] == subject], self.rows[self.rows["id"] == subject]
        if landmark is not None:
            visits = visits[
                visits["time"] + visits.get("entry", rows.get("entry", pd.Series([0])).iloc[0])
                <= landmark
            ]
            rows = rows[rows["start"] <= landmark].assign(status=0)
            rows["stop"] = [*rows["stop"].iloc[:-1], landmark]
        llf, b = self.given_markers(visits)
        weights = self.weights.copy()
        for (_, row), cause in itertools.product(rows.iterrows(), self.causes):
            jumps, relative = (
                self.jumps(cause, row, row["start"], row["stop"]),
                self.relative_hazard(cause, row, b),
            )
            weights *= np.exp(-jumps.sum() * relative)
            if str(int(row["status"])) == cause:
                weights *= jumps.iloc[-1] * relative
        return llf + np.log(weights.sum()), b, weights / weights.sum()

    def llf(self):
        return sum(self.posterior(subject)[0] for subject in self.rows["id"].unique())

    def risks(self, subject, landmark, horizon):
        _, b, alive = self.posterior(subject, landmark)
        row = self.rows[(self.rows["id"] == subject) & (self.rows["start"] <= landmark)].iloc[-1]
        jumps = pd.concat(
            [self.jumps(cause, row, landmark, horizon) for cause in self.causes], axis=1
        )
        relative = np.array([self.relative_hazard(cause, row, b) for cause in self.causes])
        risks = np.zeros(len(self.causes))
        for step in jumps.sort_index().fillna(0.0).to_numpy():
            hazards = step[:, None] * relative
            total = hazards.sum(axis=0)
            risks += hazards / total * -np.expm1(-total) @ alive
            alive = alive * np.exp(-total)
        return risks, alive.sum()
