import numba
import numpy as np
from numba.core import event

from blindbeam.numerics.jit import leaf, step


@leaf
def times(values, factor):
    return values[0] * factor


@leaf
def twice(values):
    return times(values, 2)


@step
def thrice(values):
    return times(values.copy(), 3)


def test_a_step_is_compiled_once_for_all_callers_and_constants_and_numba_is_left_as_it_was():
    settings = dict(vars(numba.config))
    with event.install_recorder("numba:compile") as compiled:
        assert numba.njit(lambda x: twice(x) + thrice(x) + times(x, 4))(np.ones(1)) == 9
    names = [one.data["dispatcher"].py_func.__name__ for _, one in compiled.buffer if one.is_start]
    assert names.count("times") == 1
    assert vars(numba.config) == settings
    assert not numba.config.CACHE_LOCATOR_CLASSES


def test_python_calls_a_step_uncompiled():
    assert thrice([5]) == 15
