"""Every report on channels of TR 38.901 says which version of its tables they have."""

import json

import pytest
from typer.testing import CliRunner

from blindbeam_client.cli import app
from tests.clients.network.small import small_file

BRIEF = "--slots 2 --warm-up 0"
XR = "xr-capacity --policies qos --flow gaming:mbit_s=1 --most 1 --draws 1 --jobs 1 --slots 80 --warm-up 0"


@pytest.mark.parametrize(
    ("command", "spec_version"),
    [
        ("run --channels uma --users 2 --draws 1 --methods mrt --snr-db 20 --layers 1", "19.2"),
        (f"slot --channels uma --users 2 {BRIEF}", "19.2"),
        (f"{XR} --channels uma", "19.2"),
        (f"{XR} --network NETWORK", "16.1"),
        (f"network NETWORK --schemes alone --jobs 1 {BRIEF}", "16.1"),
        (f"slot --channels munich --users 2 {BRIEF}", None),
    ],
)
def test_a_report_names_its_tables(server, tmp_path, command, spec_version):
    arguments = f"{command.replace('NETWORK', small_file(tmp_path))} --url {server.url}".split()
    text, document = (CliRunner().invoke(app, arguments + more).stdout for more in ([], ["--json"]))
    assert json.loads(document)["settings"]["spec_version"] == spec_version
    assert f"(TR 38.901 V{spec_version})" in " ".join(text.split()) if spec_version else "38.901" not in text
