"""What the tests with real servers share."""

import os

import numpy as np
import pytest

from blindbeam_client.arrays import NPY, to_npy
from blindbeam_client.channels.model import Scenario, add_noise
from deploy.processes import MissingProgram, program

KEY = "testbed-key"
STORE_TIMEOUT_S = 2  # more than the default, for busy machines

SCENARIO = Scenario(antennas=8, users=8, pilots=32)
_RNG = np.random.default_rng(0)
SOUNDINGS = [to_npy(srs) for srs in add_noise(SCENARIO.draw(_RNG).uplink(), 20, _RNG)]


def missing(reason):
    """Skip the test, unless the run has promised that everything is installed."""
    if os.environ.get("BLINDBEAM_REQUIRE_SERVERS") == "1":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def require(*names):
    for name in names:
        try:
            program(name)
        except MissingProgram as error:
            reason = str(error)
        else:
            continue
        missing(reason)


def put_cell(web, server, cell_id):
    web.put(f"{server.url}/cells/{cell_id}", json=SCENARIO.cell_fields()).raise_for_status()


def sound(web, server, cell_id, user_id, which=0):
    query = {"cell_id": cell_id, "user_id": user_id}
    body = SOUNDINGS[which % len(SOUNDINGS)]
    return web.post(f"{server.url}/sounding", params=query, content=body, headers={"Content-Type": NPY})


def fill_cell(web, server, cell_id):
    """Make a cell with four users, and return their names."""
    put_cell(web, server, cell_id)
    users = [f"ue{index}" for index in range(4)]
    for index, user in enumerate(users):
        assert sound(web, server, cell_id, user, index).json()["stored"]
    return users


def precoder(web, server, cell_id, users):
    return web.get(f"{server.url}/precoder", params={"cell_id": cell_id, "rb": 3, "users": ",".join(users)})


def is_unavailable(answer):
    """Whether this is the API's 503: a problem with a cause and a time to retry."""
    return (
        answer.status_code == 503
        and answer.headers["Content-Type"] == "application/problem+json"
        and int(answer.headers["Retry-After"]) > 0
        and bool(answer.json()["detail"])
    )
