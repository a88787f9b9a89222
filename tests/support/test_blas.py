import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import jaxlfp as lfp
from jaxlfp.support import blas
from tests.common import SMALL


def most_threads():
    return max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")


def test_the_setting_comes_back_when_the_last_of_two_callers_leaves():
    first, second = blas.one_thread(), blas.one_thread()
    with threadpool_limits(2):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert most_threads() == 1
        second.__exit__(None, None, None)
        assert most_threads() == 2


def test_a_solve_between_walls_inverts_on_one_thread(monkeypatch):
    seen, invert = [], np.linalg.inv

    def noted(matrix):
        seen.extend([most_threads()] if len(matrix) > 100 else [])
        return invert(matrix)

    monkeypatch.setattr(np.linalg, "inv", noted)
    with threadpool_limits(2):
        lfp.exit_time(lfp.Problem(0.7, 0.3, lfp.Gaussian(), boundary="absorbing"), SMALL)
    assert set(seen) == {1}
