"""The MATLAB client, under Octave, against a real service."""

import json
import os
import re
import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest

from blindbeam_client.arrays import to_parts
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


def test_slots_with_any_user_ids_acks_and_kept_beam_sets(server):
    script = f"""
        url = '{server.url}'; path = '/cells/matlab-slots'; at = {{'cell_id', 'matlab-slots'}};
        blindbeam.request(url, 'PUT', path, struct(), struct('antennas', 8));
        ids = {{'17921', 'ue-2'}}; h = exp(1i * pi * [-0.5; 0.5] * (0:7));
        for k = 1:2
            blindbeam.sound(url, ids{{k}}, exp(-0.3i * (1:48).') * h(k, :), at{{:}});
        end
        [answer, beams] = blindbeam.slot(url, 0, [], at{{:}}, 'buffers', {{}}, 'acks', []);
        printf('idle %d\\n', numel(answer.allocations));
        acks = []; served = {{}}; ignored = 0; aimed = true;
        for slot = 1:12
            buffers = {{17921, 9000; 'ue-2', 300}}(1:min(slot, 2), :);
            [answer, beams] = blindbeam.slot(url, slot, beams, at{{:}}, 'buffers', buffers, 'acks', acks);
            acks = []; ignored = ignored + answer.ignored_acks;
            for each = answer.allocations.'
                for g = 1:numel(each.grants)
                    id = each.grants(g).user_id; served{{end + 1}} = id;
                    acks = [acks, struct('slot', slot, 'user_id', id, 'private', 1, 'common', [])];
                    heard = abs(h * each.W(:, 1 + g, 1));
                    aimed = aimed && heard(strcmp(ids, id)) > 3 * heard(~strcmp(ids, id));
                end
            end
        end
        printf('%s\\n', strjoin(unique(served), ' '));
        printf('%d %d %d\\n', ignored, aimed, isequal(sort([beams.sets.id]).', sort(answer.keep_beams)));
        blindbeam.request(url, 'DELETE', path, struct());
    """
    run = octave(script)
    assert run.stdout.splitlines() == ["idle 0", "17921 ue-2", "0 1 1"], run.stderr


def test_the_shares_of_a_common_block_follow_the_grants(tmp_path):
    """A scripted answer, with ids that jsondecode would give one name."""
    grants = [{"user_id": user, "layers": layers} for user, layers in (("a.b", 1), ("c", 1), ("a-b", 2))]
    common = {"layers": 1, "shares": {"a-b": 80, "a.b": 16}}
    beams = {"users": ["a-b", "idle", "a.b", "c"], "common": to_parts(np.full((2, 3), 9))}
    beams["private"] = to_parts(np.arange(1, 9).reshape(4, 2, 1) * np.ones(3))
    allocations = [{"beams": 141, "common": each, "grants": grants} for each in (None, common)]
    answer = {"allocations": allocations, "keep_beams": [], "beams": {"141": beams}}

    class Scripted(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

    with HTTPServer(("127.0.0.1", 0), Scripted) as scripted:
        threading.Thread(target=scripted.handle_request, daemon=True).start()
        run = octave(f"""
            [answer, beams] = blindbeam.slot('http://127.0.0.1:{scripted.server_port}', 0, []);
            second = answer.allocations(2);
            printf('%d ', second.common.shares, second.W(1, :, :), beams.newest, numel(beams.sets));
        """)
    assert run.stdout == "16 0 80 9 5 7 1 0 0 0 2 141 0 ", run.stderr


def test_a_missed_grant_comes_again_and_is_dropped_and_a_new_epoch_replaces_the_beams(server):
    script = f"""
        url = '{server.url}'; path = '/cells/matlab-dtx'; at = {{'cell_id', 'matlab-dtx'}};
        beams = [];
        for side = [-0.5, 0.5]
            h = exp(1i * pi * side * (0:7));
            fields = struct('antennas', 8, 'nr', struct('max_grants', 1));
            blindbeam.request(url, 'PUT', path, struct(), fields);
            blindbeam.sound(url, 'ue', exp(-0.3i * (1:48).') * h, at{{:}});
            acks = []; buffers = {{'ue', 50}};
            for slot = 0:40
                [answer, beams] = blindbeam.slot(url, slot, beams, at{{:}}, 'buffers', buffers, 'acks', acks);
                acks = [];
                for each = answer.allocations.'
                    g = each.grants; buffers = {{}}; aimed = abs(h * each.W(:, 2, 1)) > 1;
                    printf('%d%d%d%d%d ', g.transmission, g.ndi, g.rv, numel(g.dmrs_ports), aimed);
                    acks = struct('slot', slot, 'user_id', 'ue', 'private', false, 'dtx', true);
                end
                for each = answer.dropped.'
                    printf('%s %s\\n', each.user_id, each.reason);
                end
            end
            blindbeam.request(url, 'DELETE', path, struct());
        end
    """
    run = octave(script)
    assert run.stdout.splitlines() == ["11011 21011 31011 41011 ue max_transmissions"] * 2, run.stderr


def test_a_cluster_overhears_and_is_planned_for_several_slots_in_one_call(server):
    script = f"""
        url = '{server.url}'; names = {{'matlab-east', 'matlab-west'}};
        h = exp(1i * pi * [-0.5; 0.5] * (0:7)); srs = @(c) exp(-0.3i * (1:48).') * h(c, :);
        fields = struct('antennas', 8, 'cluster', 'm');
        for c = 1:2
            blindbeam.request(url, 'PUT', ['/cells/' names{{c}}], struct(), fields);
            blindbeam.sound(url, c, srs(c), 'cell_id', names{{c}});
        end
        blindbeam.sound(url, 1, srs(1), 'cell_id', names{{2}}, 'served_by', names{{1}});
        east = struct('cell_id', names{{1}}, 'buffers', {{{{1, 40; 'nobody', 5}}}}); beams = {{}};
        for number = [0, 2]
            both = {{east, names{{2}}}};
            [answers, beams] = blindbeam.slots(url, number, both, beams, 'count', 2, 'snr_db', 25);
            for c = 1:2
                for one = answers{{c}}.slots.'
                    for each = one.allocations.'
                        heard = abs(h(c, :) * each.W(:, 2, 1));
                        printf('%d:%s:%d ', one.slot, each.grants.user_id, heard > 1);
                    end
                end
            end
            printf('%s %d\\n', answers{{1}}.unknown_users{{1}}, answers{{1}}.ignored_acks);
            east.acks = struct('slot', {{0, 1}}, 'user_id', 1, 'private', true);
        end
        cellfun(@(name) blindbeam.request(url, 'DELETE', ['/cells/' name], struct()), names);
    """
    run = octave(script)
    assert run.stdout.splitlines() == ["0:1:1 0:2:1 1:2:1 nobody 0", "2:1:1 2:2:1 3:2:1 nobody 1"], run.stderr


def test_single_precision_and_integer_pairs_arrive_as_doubles_do(server):
    server.http.put("/cells/matlab-types", json={}).raise_for_status()
    script = f"""
        H = round(1000 * exp(-1i * ((1:16).' * 0.5 + (1:32))));
        for samples = {{H, single(H), int16(cat(3, real(H), imag(H)))}}
            found = blindbeam.sound('{server.url}', 'ue', samples{{1}}, 'cell_id', 'matlab-types');
            printf('%.0f %.0f\\n', abs(found.paths(1).gain), found.paths(1).angle_deg);
        end
    """
    run = octave(script)
    assert run.stdout.splitlines() == ["1000 19"] * 3, run.stderr


def test_no_service():
    assert "no answer from" in octave(f"blindbeam.precoder('http://127.0.0.1:{free_port()}', 0)").stderr


def test_flows_weights_and_counters(server):
    script = f"""
        url = '{server.url}'; at = {{'cell_id', 'mqos'}};
        slices = struct('a', struct('max', 0.5));
        blindbeam.request(url, 'PUT', '/cells/mqos', struct(), struct('slices', slices));
        blindbeam.sound(url, 'ue1', exp(-1i * ((1:16).' * 0.5 + (1:32))), at{{:}});
        flows = struct('web', struct(), 'game', struct('five_qi', 3, 'slice', 'a'));
        flows = blindbeam.flows(url, 'ue1', flows, at{{:}});
        buffers = {{'ue1', {{'web', 70; 'game', struct('bytes', 30, 'waited_ms', 2)}}}};
        answer = blindbeam.slot(url, 0, [], at{{:}}, 'buffers', buffers, 'weights', {{'ue1', 2}});
        sent = answer.allocations(1).grants(1).flows;
        kpm = blindbeam.kpm(url, at{{:}});
        printf('%d ', flows.game.priority, sent.game, sent.web, kpm.slices.a.sent_bytes);
        printf('%d', kpm.users.ue1.TB_TotNbrDlInitial);
        blindbeam.request(url, 'DELETE', '/cells/mqos', struct());
    """
    run = octave(script)
    assert run.stdout.split() == ["30", "30", "70", "30", "1"], run.stderr


def test_a_cell_is_updated(server):
    url = server.url
    server.http.put("/cells/matlab-update", json={}).raise_for_status()
    script = f"""
        blindbeam.sound('{url}', 'ue1', exp(-1i * ((1:16).' * 0.5 + (1:32))), 'cell_id', 'matlab-update');
        update = @(varargin) blindbeam.update_cell('{url}', 'matlab-update', varargin{{:}});
        update(struct('memory', 4, 'slices', struct('a', struct(), 'b', struct())));
        got = update(struct('slices', struct('a', NaN)));
        printf('%d %s\\n', got.memory, fieldnames(got.slices){{:}});
        try; update(struct('antennas', 8)); catch e; disp(e.message(1:8)); end
        disp(update(struct('antennas', 8), 'drop_users', true).dropped_users);
    """
    run = octave(script)
    assert run.stdout.splitlines() == ["4 b", "HTTP 409", "1"], run.stderr
