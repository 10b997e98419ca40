"""Threads, forks, interruption and what importing costs."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

import jmfit
from jmfit._threads import Threads

from helpers import fit_small


@pytest.fixture(scope="module")
def study():
    return jmfit.simulate(7000, n_markers=3, rng=0)


@pytest.mark.parametrize("cov_type", ["oim", "sandwich"])
def test_thread_count_changes_no_digit(study, cov_type):
    one, three = (study.fit(n_jobs=n, cov_type=cov_type) for n in (1, 3))
    assert one.llf == three.llf
    assert one.summary_frame().equals(three.summary_frame())


def test_calls_from_several_threads(study):
    limits = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(lambda _: study.fit(n_jobs=2), range(3)))
    assert fits[0].params.equals(fits[1].params)
    assert fits[0].bse.equals(fits[2].bse)
    assert threadpoolctl.threadpool_info() == limits


def test_blas_has_one_thread_during_a_fit():
    with Threads(2):
        pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    assert {pool["num_threads"] for pool in pools} <= {1}


def llf_of(study):
    return study.fit(n_jobs=2).llf


def test_each_takes_results_in_order_and_stops_at_an_error():
    def work(item):
        time.sleep(0.002 * (item % 3))  # so that they finish out of order
        started.append(item)
        return 1 / (item - 50)

    started, taken = [], []
    with Threads(4) as threads:
        threads.each(work, range(50), taken.append)
        assert taken == [1 / (item - 50) for item in range(50)]
        with pytest.raises(ZeroDivisionError):
            threads.each(work, range(45, 5000), taken.append)
    assert max(started) < 4999


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_survives_fork(study):
    expected = llf_of(study)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(llf_of, [study]).get(timeout=120) == expected


def test_interrupt_stops_the_fit_and_its_threads(study, monkeypatch):
    calls, expect = [], jmfit._engine.e_step._expect

    def interrupting(*args):
        calls.append(None)
        if len(calls) == 10:
            signal.raise_signal(signal.SIGINT)
        expect(*args)

    monkeypatch.setattr(jmfit._engine.e_step, "_expect", interrupting)
    with pytest.raises(KeyboardInterrupt):
        study.fit(n_jobs=2)
    assert len(calls) < 18  # the blocks already queued, and no more
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("jmfit")]


def test_import_is_light():
    heavy = {"matplotlib", "statsmodels.api", "dask"}
    code = f"import sys, jmfit; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_progress_only_where_asked(pbc, capsys, small_fit):
    capsys.readouterr()
    fit_small(pbc)
    assert capsys.readouterr() == ("", "")
    fit_small(pbc, progress=True)
    assert "E-step" in capsys.readouterr().err


def test_results_pickle_with_the_callers_lambda(pbc):
    fit = fit_small(
        pbc, "half(albumin) ~ year + (1 + year | id)", context={"half": lambda y: y / 2}
    )
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.resid.equals(fit.resid)
    assert copy.predict_risk(pbc, 2, 5).equals(fit.predict_risk(pbc, 2, 5))
