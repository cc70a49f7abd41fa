"""The MATLAB client, under Octave, against a real service."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.servers import free_port

CLIENT = Path(__file__).parents[2] / "clients" / "matlab"

pytestmark = pytest.mark.skipif(
    not (shutil.which("octave-cli") and shutil.which("curl")), reason="Octave or curl is not installed"
)


def octave(script, **env):
    command = ["octave-cli", "--norc", "--path", str(CLIENT), "--eval", script]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, env=os.environ | env)


def test_the_example_reaches_the_rate_of_four_separate_beams(server):
    run = octave(f"randn('seed', 0); blindbeam_example('{server.url}');")
    assert run.returncode == 0, run.stderr
    found = re.findall(r"at (\S+) ns and (\S+) degrees \(true: (\S+), (\S+)\)", run.stdout)
    assert len(found) == 4
    for delay_ns, angle_deg, true_delay_ns, true_angle_deg in (map(float, row) for row in found):
        assert abs(delay_ns - true_delay_ns) <= 2
        assert abs(angle_deg - true_angle_deg) <= 0.3
    # Four users of unit gain, free of interference, share 20 dB: 4 log2(1 + 25) = 18.8.
    assert 16 < float(re.search(r"true downlink: (\S+)", run.stdout)[1]) < 19.5
    assert server.http.get("/cells/matlab").status_code == 404


def test_one_user_warnings_refusals_and_the_key(start_server):
    url = start_server(api_key="a-key-for-this-test").url
    script = f"""
        H = exp(-1i * ((1:16).' * 0.5 + (1:32))); H(:, 3) = 0;
        found = blindbeam.sound('{url}', 7, H, 'noise_variance', 1e-3);
        printf('user %s\\n', found.user_id);
        printf('size %d %d\\n', size(blindbeam.precoder('{url}', 0, 'users', 7)));
        quiet = blindbeam.sound('{url}', 'quiet', complex(zeros(16, 32)));
        printf('stored %d\\n', quiet.stored);
        blindbeam.precoder('{url}', 0, 'users', {{'nobody'}});
    """
    run = octave(script, BLINDBEAM_API_KEY="a-key-for-this-test")
    assert run.stdout.splitlines() == ["user 7", "size 32 2", "stored 0"], run.stderr
    assert "warning: dead antennas" in run.stderr
    assert re.search("HTTP 404: .*nobody", run.stderr)


def test_a_panel_with_two_ports_two_layers_and_a_doubtful_cell(server):
    script = f"""
        url = '{server.url}'; path = '/cells/matlab-panel'; at = {{'cell_id', 'matlab-panel'}};
        panel = struct('columns', 4, 'rows', 2, 'polarizations', 2);
        blindbeam.request(url, 'PUT', path, struct(), struct('element_spacing_m', 0.5));
        blindbeam.request(url, 'PUT', path, struct(), struct('array', panel, 'beam_squint', false));
        for users = 1:2
            ports = kron(eye(2), kron(exp(1i * pi * (users - 1.5) * (0:3)), [1, exp(-0.5i)]));
            H = exp(-0.3i * (1:48).') .* reshape(ports.', 1, 16, 2);
            found = blindbeam.sound(url, users, H, at{{:}}, 'subcarrier_order', 'ascending');
            W = blindbeam.precoder(url, 25, at{{:}}, 'layers', 2, 'method', 'sdma');
            received = svd(ports * squeeze(W(:, 1 + users, :)));
            printf('%d %d %d %.0f %.1f\\n', size(W), found.paths(1).elevation_deg, received(2) * sqrt(users));
        end
        blindbeam.request(url, 'DELETE', path, struct());
    """
    run = octave(script)
    assert run.stdout.splitlines() == ["16 2 2 9 2.0", "16 3 2 9 2.0"], run.stderr
    assert "element_spacing_m" in run.stderr


def test_no_service():
    assert "no answer from" in octave(f"blindbeam.precoder('http://127.0.0.1:{free_port()}', 0)").stderr
