"""After our limits on BLAS threads, those of the user hold, from whichever Python thread."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import pytest
from threadpoolctl import ThreadpoolController

from pymc_pcn.numerics.threads import BLAS, limited_blas

OPENBLAS = ThreadpoolController().select(internal_api="openblas")
LAYERS = {library["threading_layer"] for library in OPENBLAS.info()}
pytestmark = pytest.mark.skipif({"pthreads"} != LAYERS, reason="the limit is not the process's")


def counts():
    return {library["num_threads"] for library in OPENBLAS.info()}


def counts_when_limited():
    with OPENBLAS.limit(limits=3):
        return counts()


@pytest.fixture(autouse=True)
def two_threads():
    original = OPENBLAS.limit(limits=2)
    with OPENBLAS.limit():  # leaving it gives up control
        pass
    yield
    with original:
        pass


@pytest.fixture
def elsewhere():
    with ThreadPoolExecutor(1) as thread:
        yield lambda function, *arguments: thread.submit(function, *arguments).result()


@contextmanager
def in_a_solver():
    with BLAS.single(), BLAS.restored():
        yield


@pytest.mark.parametrize(
    "ours, count", [(BLAS.single, 1), (in_a_solver, 2), (partial(limited_blas, 1), 1)]
)
def test_another_thread_can_set_a_limit(elsewhere, ours, count):
    with ours():
        assert counts() == {count}
        assert elsewhere(counts_when_limited) == {3}
    assert counts() == {2}
    assert elsewhere(counts_when_limited) == {3}


@pytest.mark.parametrize("ours", [BLAS.single, partial(limited_blas, 1)])
def test_the_last_thread_out_lifts_a_limit_that_another_set(elsewhere, ours):
    second = ours()
    with ours():
        elsewhere(second.__enter__)
    assert counts() == {1}
    elsewhere(second.__exit__, None, None, None)
    assert counts() == {2}


def test_a_users_block_around_ours_keeps_its_limit():
    with OPENBLAS.limit(limits=3):
        with limited_blas(1), BLAS.single():
            assert counts() == {1}
        assert counts() == {3}
    assert counts() == {2}
