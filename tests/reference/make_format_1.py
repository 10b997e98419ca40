"""Write a model in format 1, with what that release computed from it. Never run this again."""

import jmfit

data = jmfit.datasets.load_pbc().assign(exit=lambda rows: rows["age"] + rows["years"])
fit = jmfit.jmfit(
    {
        "bilirubin": "log(serBilir) ~ ns(year, 3) + relevel(drug, 'D-penicil') + (1 + year | id)",
        "albumin": "albumin ~ poly(year, 2) + scale(age) + C(sex, contr.sum) + (1 | id)",
        "SGOT": "log(SGOT) ~ bs(year, df = 4) + I(age > 50):year + (1 | id)",
    },
    {
        "dead": "Surv(age, exit, status) ~ drug + cut(age, c(0, 45, 55, Inf)) + strata(sex)",
        "transplanted": "Surv(age, exit, status) ~ 1",
    },
    data,
    time_origin="age",
    associations={"transplanted": ["bilirubin"]},
    cov_type="sandwich",
)
fit.save("format_1.jmfit")
estimates = fit.summary_frame().assign(
    **{f"se_{kind}": fit.with_cov_type(kind).bse for kind in ("oim", "opg")}
)
estimates.to_csv("format_1_estimates.csv")
fit.baseline_cumhaz.to_csv("format_1_baselines.csv", index=False)
some = data[data["id"].isin([2, 7, 11])].assign(landmark=lambda rows: rows["age"] + 3)
risks = fit.predict_risk(some, "landmark", [2, 5], relative=True, ci=True)
risks.to_csv("format_1_risks.csv", index=False)
fit.predict_markers(some, "landmark", [1, 6]).to_csv("format_1_markers.csv", index=False)
