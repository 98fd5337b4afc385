import threading
import warnings

import joblib
import scipy.linalg  # noqa: F401  (loads its BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from fpmodel.base.warnings import warn
from fpmodel.compiled.threads import use_threads
from fpmodel.evaluation.jobs import run_jobs


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_overlapping_jobs_leave_warnings_and_blas_as_they_were():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def job(is_first):
        assert is_first or first_in.wait(60)
        with use_threads(1):
            (first_in if is_first else second_in).set()
            assert (second_in if is_first else first_out).wait(60)
            warn("not for the user")
            return blas_threads()

    with warnings.catch_warnings(action="error"), threadpool_limits(2, "blas"):
        before = list(warnings.filters), blas_threads()
        with joblib.parallel_config("threading"):
            for inside in run_jobs(job, [(True,), (False,)], 2, "jobs", False):
                first_out.set()
                assert inside <= {1}
        assert (warnings.filters, blas_threads()) == before


def test_a_users_own_threads_leave_blas_as_it_was():
    inside, may_leave = threading.Event(), threading.Event()

    def later():
        with use_threads(1):
            inside.set()
            may_leave.wait(60)

    before, thread = blas_threads(), threading.Thread(target=later)
    with use_threads(1):
        thread.start()
        assert inside.wait(60)
    may_leave.set()
    thread.join()
    assert blas_threads() == before
