import pytest

from blindbeam_client import Client
from blindbeam_client.simulate.lab import Lab


@pytest.fixture
def lab(transport):
    with Client(transport=transport) as client:
        yield Lab(client)
