import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm

import jmfit


def subjects_of(study):
    return study.data.drop_duplicates("id").set_index("id")


def test_defaults_are_the_papers_design():
    study = jmfit.simulate(40_000, rng=0)
    subjects, data = subjects_of(study), study.data
    shares = subjects["status"].value_counts(normalize=True)
    np.testing.assert_allclose(shares[[1, 2]], [0.41, 0.11], atol=0.01)
    assert subjects.loc[subjects["status"] == 0, "stop"].between(4, 8).all()
    assert (data.groupby("id").size() == subjects["stop"] // 0.7 + 1).all()
    np.testing.assert_allclose(study.random_effects.cov(), np.eye(10), atol=0.03)
    effects = study.random_effects.loc[data["id"]].to_numpy()
    noise = data["y3"] - (10 - 2 * data["x1"] + data["x2"] + 0.5 * data["time"])
    noise -= effects[:, 4] + effects[:, 5] * data["time"]
    assert scipy.stats.kstest(noise, "norm", args=(0, 0.5**0.5)).pvalue > 0.001
    assert len(jmfit.simulate(rng=0).random_effects) == 800


def test_weibull_times_and_cause_shares():
    options = {"gamma": 0, "alpha": 0, "baseline": [0.3, 0.1], "shape": 2, "censoring": 100}
    subjects = subjects_of(jmfit.simulate(20_000, n_markers=1, rng=1, **options))
    assert scipy.stats.kstest(0.4 * subjects["stop"] ** 2, "expon").pvalue > 0.001
    assert (subjects["status"] == 1).mean() == pytest.approx(0.75, abs=0.01)


def test_cox_on_the_true_random_effects_recovers_a_cohort_design():
    design = {"entry": (40, 70), "n_strata": 3, "shape": 3, "baseline": 6e-6}
    study = jmfit.simulate(3000, n_markers=1, treatment=[-0.5, 0.2], rng=2, **design)
    rows = study.surv_data.join(study.random_effects, on="id")
    truth = pd.concat([study.params["survival", "1"], study.params["association", "1"]])
    cox = sm.PHReg(
        rows["stop"],
        rows[truth.index],
        status=1 * (rows["status"] == 1),
        entry=np.nextafter(rows["start"], np.inf),  # PHReg counts a row as at risk at its entry
        strata=rows["centre"],
    ).fit()
    assert np.abs((cox.params - truth) / cox.bse).max() < 3


def test_covariance_errors_schedule_and_missingness():
    cov_re = [[2, 0.5, -0.3], [0.5, 1, 0], [-0.3, 0, 0.5]]
    study = jmfit.simulate(
        30_000,
        beta=np.zeros((2, 4)),
        random_slopes=[True, False],
        cov_re=cov_re,
        sigma2=[1, 4],
        error_df=5,
        visits=[0, 1, 3],
        missing=[0, 0.3],
        rng=3,
    )
    data = study.data
    np.testing.assert_allclose(study.random_effects.cov(), cov_re, atol=0.04)
    assert set(data["time"]) == {0, 1, 3}
    np.testing.assert_allclose(data[["y1", "y2"]].isna().mean(), [0, 0.3], atol=0.01)
    noise = data["y2"] - data["id"].map(study.random_effects["y2[Intercept]"])
    assert scipy.stats.kstest(noise.dropna(), "t", args=(5, 0, 2 * 0.6**0.5)).pvalue > 0.001


def test_rng_reproduces(small_fit):
    for draw in (jmfit.simulate, small_fit.simulate):
        pd.testing.assert_frame_equal(draw(rng=5).data, draw(rng=np.random.default_rng(5)).data)
        assert not draw(rng=5).data.equals(draw(rng=6).data)


def test_simulating_from_a_fit_gives_data_like_its_own():
    study = jmfit.simulate(8000, n_markers=2, rng=4)
    fit = study.fit()
    drawn = fit.simulate(rng=0)
    shares = [subjects_of(own)["status"].value_counts(normalize=True) for own in (study, drawn)]
    np.testing.assert_allclose(*(own.to_numpy() for own in shares), atol=0.02)
    assert len(drawn.data) == pytest.approx(len(study.data), rel=0.02)
    pd.testing.assert_series_equal(subjects_of(drawn)["x2"], subjects_of(study)["x2"])
    z = (drawn.fit().params - fit.params) / fit.bse
    assert z.abs().max() < 3.5 and 0.6 < z.std() < 1.4


@pytest.mark.parametrize(
    "option",
    [
        {"n": 0},
        {"beta": np.ones((2, 3))},
        {"cov_re": -np.eye(10)},
        {"sigma2": -1},
        {"missing": 1},
        {"error_df": 2},
        {"censoring": (8, 4)},
        {"visits": 0},
        {"covariates": pd.DataFrame({"time": np.ones(800)})},
    ],
)
def test_bad_parameters_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        jmfit.simulate(**option)
