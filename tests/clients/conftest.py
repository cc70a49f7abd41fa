import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """On matrices this small, more threads only spin, and a closed loop costs several times as much."""
    with threadpool_limits(1):
        yield
