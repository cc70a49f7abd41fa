"""Calling from Python what only kernels can call."""

import functools
import inspect

import numba
import numpy as np

from blindbeam.numerics.storage import stored


@functools.cache
def _caller(operation):
    names = ", ".join(inspect.signature(operation).parameters)
    return numba.njit(eval(f"lambda {names}: operation({names})", {"operation": operation}))


def call(operation, *arguments):
    return _caller(operation)(*arguments)


def drawn(*shape, real=False, seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    return parts[0] if real else parts[0] + 1j * parts[1]


def row(values):
    """A vector as the operations take it."""
    return stored(values[None])[0].copy()


def margin(matrix, rows, columns):
    return np.concatenate([matrix[rows:].ravel(), matrix[:, columns:].ravel()])
