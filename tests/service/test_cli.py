"""The command, as real processes."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from blindbeam import __version__
from deploy import processes
from tests.deploy.support import require
from tests.servers import free_port, wait_until
from tests.service.api.radio import ok, refusal, sound_users
from tests.service.api.test_limits import SLOW
from tests.service.api.test_operations import scrape


def run(*arguments, **variables):
    command = [sys.executable, "-m", "blindbeam", *arguments]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=120)


def test_version():
    assert run("--version").stdout == f"blindbeam {__version__}\n"


def test_workers_on_the_memory_store_are_refused_with_the_reason():
    result = run("serve", "--workers", "2", "--port", "0", BLINDBEAM_STORE_URL="memory://")
    assert result.returncode == 2
    assert result.stderr.startswith("blindbeam: 2 workers cannot share the memory store")


def test_serving_beyond_loopback_without_a_key_is_refused_with_the_reason():
    result = run("serve", "--host", "0.0.0.0", "--port", "0", BLINDBEAM_API_KEY="")
    assert result.returncode == 2
    assert "BLINDBEAM_API_KEY" in result.stderr
    assert "BLINDBEAM_ALLOW_ANONYMOUS" in result.stderr


def test_a_stop_finishes_the_requests_in_progress(start_server, tmp_path):
    (tmp_path / "settings.toml").write_text("[cell]\nresource_blocks = 25\n")
    server = start_server("--config", str(tmp_path / "settings.toml"))
    assert ok(server.http.get("/cells/default"))["resource_blocks"] == 25
    sound_users(server.http, 16)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(server.http.get, SLOW)
        wait_until(lambda: scrape(server.http)["blindbeam_jobs",])
        assert server.stop() == 0
        assert ok(slow.result())["users"]


def test_logs_are_json_without_secrets_and_a_dead_store_is_a_503(start_server):
    store_url = f"redis://:hunter2@127.0.0.1:{free_port()}"
    server = start_server(wait=False, api_key="k3y-k3y", store_url=store_url, access_log=1, apikey="k3y-k3y")
    server.wait_for("/healthz")
    detail = refusal(server.http.get("/cells/k3y-k3y", headers={"Authorization": "Bearer k3y-k3y"}), 503)
    server.process.send_signal(signal.SIGINT)
    assert server.process.wait(60) == 0
    records = [json.loads(line) for line in server.log().splitlines()]
    assert any(record.get("path") == "/cells/***" and record["status"] == 503 for record in records)
    assert any("BLINDBEAM_APIKEY is not a setting" in record["message"] for record in records)
    assert "k3y" not in server.log()
    assert "hunter2" not in server.log() + detail


def test_any_worker_reports_the_metrics_of_all(start_server, tmp_path):
    require("redis-server")
    with processes.redis(tmp_path) as redis:
        server = start_server("--workers", "2", store_url=redis.wait_ready().url, access_log=1)
        http, sent = server.http, 0
        http.headers["Connection"] = "close"  # so that any worker may take the next request

        def both_have_served():
            nonlocal sent
            ok(http.get("/cells"))
            sent += 1
            lines = [line for line in server.log().splitlines() if '"/cells"' in line]
            return len({json.loads(line)["pid"] for line in lines}) == 2

        wait_until(both_have_served, 120)
        wait_until(lambda: server.log().count('"/cells"') == sent)
        for _ in range(6):
            values = scrape(http)
            assert values["blindbeam_requests_total", "GET", "/cells", "200"] == sent
            assert values["blindbeam_request_seconds_count", "/cells"] == sent
            assert values["blindbeam_cells",] == 1
        assert server.stop() == 0
