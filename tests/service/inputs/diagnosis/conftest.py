import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """As in the service. On products this small, more threads only wait for each other."""
    with threadpool_limits(1):
        yield
