"""Work that is spread over the threads that BLAS may use."""

import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tsrgsvd_dask.stream.blas import side_by_side


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_two_run_at_once_in_order_and_the_limit_comes_back():
    both = threading.Barrier(2, timeout=30)

    def work(item):
        both.wait()
        return item, blas_threads()

    with threadpool_limits(2):
        before = blas_threads()  # A library that was built without threads stays at one.
        assert side_by_side(work, range(6)) == [(item, {1}) for item in range(6)]
        assert blas_threads() == before
        with pytest.raises(ZeroDivisionError):
            side_by_side(lambda item: 1 / item, [1, 0, 2, 3])


def test_a_limit_of_one_thread_is_kept():
    with threadpool_limits(1):
        assert set(side_by_side(lambda item: threading.get_ident(), range(3))) == {threading.get_ident()}
