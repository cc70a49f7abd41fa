import os
import subprocess
import sys

import pytest


@pytest.mark.parametrize("flags", ["", "--json", "--help"])
def test_a_reader_that_has_left_is_no_error_to_report(server, flags):
    command = f"run --url {server.url} --antennas 8 --users 2 --draws 1 --methods mrt {flags}"
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        run = subprocess.run(
            [sys.executable, "-m", "blindbeam_client", *command.split()], stdout=pipe, stderr=subprocess.PIPE
        )
    assert run.stderr == b""
