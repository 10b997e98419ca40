import matplotlib
import pytest

import jmfit

from helpers import PBC_MARKERS, PBC_SURVIVAL, fit_small

matplotlib.use("Agg")


@pytest.fixture
def pbc():
    return jmfit.datasets.load_pbc()


@pytest.fixture(scope="session")
def pbc_fit():
    return jmfit.jmfit(PBC_MARKERS, PBC_SURVIVAL, jmfit.datasets.load_pbc())


@pytest.fixture(scope="session")
def pbc_normal_fit():
    return jmfit.jmfit(PBC_MARKERS, PBC_SURVIVAL, jmfit.datasets.load_pbc(), method="normal")


@pytest.fixture(scope="session")
def small_fit():
    return fit_small(jmfit.datasets.load_pbc())


@pytest.fixture(scope="session")
def cohort_study():
    """Age as the time scale, strata, and a treatment that starts during follow-up."""
    options = {"entry": (40, 60), "n_strata": 3, "treatment": [-0.6, 0.0], "baseline": [0.03, 0.02]}
    return jmfit.simulate(900, n_markers=2, random_slopes=[True, False], rng=4, **options)


@pytest.fixture(scope="session")
def cohort_fit(cohort_study):
    return cohort_study.fit()
