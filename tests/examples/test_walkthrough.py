"""Every command of docs/walkthrough.md, in its order, against a real service."""

import os
import re
import shutil
import struct
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest

from blindbeam_client.scoring import log_det_rates
from tests.service.api.radio import draw_paths, post_npy

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "walkthrough.md").read_text(encoding="utf-8")


@pytest.fixture
def url(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield server.url
    server.http.delete("/cells/site")


def blocks(language, url):
    return [
        block.replace("http://127.0.0.1:8000", url)
        for block in re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)
    ]


def output(*command, **env):
    run = subprocess.run(command, capture_output=True, text=True, timeout=300, env=os.environ | env)
    assert run.returncode == 0, run.stderr
    assert "warning" not in run.stderr.lower()
    return run.stdout


def shell(script, url):
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    return output("sh", "-ec", script, PATH=path, BLINDBEAM_URL=url)


def numbers(pattern, text):
    return [float(number) for number in re.search(pattern, text).groups()]


def check(printed, url):
    """The page's own score agrees with the service's prediction and with the simulator's score.

    The slot loop delivers less: it is fair to all users, and has to guess their rates.
    """
    scored, predicted = numbers(r"scored (\S+) bit/s/Hz, predicted (\S+)", printed)
    assert scored == pytest.approx(predicted, rel=0.25)
    (simulated,) = numbers(r"rsma +(\S+) ±", shell(blocks("sh", url)[0], url))
    assert scored == pytest.approx(simulated, rel=0.15)  # it gives every user the same level
    (mbit_s,) = numbers(r"delivered (\S+) Mbit/s", printed)
    assert 0.25 < mbit_s / (scored * 51 * 132 / 500) < 1.1


def test_in_python(url, capsys):
    names = {}
    exec("\n".join(blocks("python", url)), names)
    names["client"].close()
    assert names["cell"]["warnings"] == []
    _, private = log_det_rates(names["h_dl"][:, 25], names["answer"].beams, 25)
    assert names["sum_rate"] == pytest.approx(private.sum())
    check(capsys.readouterr().out, url)


@pytest.mark.skipif(not (shutil.which("octave-cli") and shutil.which("curl")), reason="needs Octave and curl")
def test_in_matlab(url):
    script = "\n".join(["rand('seed', 0); randn('seed', 0);", *blocks("matlab", url)])
    Path("steps.m").write_text(script.replace("clients/matlab", f"'{ROOT}/clients/matlab'"), encoding="utf-8")
    check(output("octave-cli", "--norc", "steps.m"), url)


def test_the_simulator_s_closed_loop(url):
    _, command = blocks("sh", url)
    (mbit_s,) = numbers(r"delivered, Mbit/s +(\S+)", shell(command, url))
    assert 50 < mbit_s < 400


def curl_commands():
    """The manual's, in the order in which the README lists its pages."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    names = re.findall(r"\(docs/([\w-]+\.md)", readme.partition("## Documentation")[2])
    pages = "".join([readme, *((ROOT / "docs" / name).read_text(encoding="utf-8") for name in names)])
    for block in re.findall(r"```sh\n(.*?)```", pages, re.DOTALL):
        yield from re.findall(r"^curl .*(?:\n +.*)*", block, re.MULTILINE)  # with their indented lines


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_every_curl_example_of_the_manual_works_and_leaves_the_cell_whole(
    start_server, tmp_path, monkeypatch
):
    def site():
        cell = server.http.get("/cells/site").json()
        users = [user["user_id"] for user in server.http.get("/users?cell_id=site").json()["users"]]
        flows = server.http.get("/users/ue1/flows?cell_id=site").json()
        slots = server.http.get("/kpm?cell_id=site").json()["slots"]
        return (
            {name: cell[name] for name in cell.keys() - {"nr", "data_elements", "slices"}},
            users,
            flows,
            slots,
        )

    monkeypatch.chdir(tmp_path)
    server, names = start_server(), {}
    exec("\n".join(blocks("python", server.url)), names)
    names["client"].close()
    before = site()

    srs = draw_paths(0).sounding()
    assert post_npy(server.http, srs, user_id="ue2").is_success
    for name, samples in {"srs": srs, "at_c1": srs, "at_c2": srs, "one": srs, "all": [srs] * 3}.items():
        np.save(f"{name}.npy", samples)
    pairs = np.rint(1e4 * np.ascontiguousarray(srs.T).view(float)).astype("<i2")
    Path("report.bin").write_bytes(struct.pack("<B4H", 1, 32, 1, 1, len(srs)) + pairs.tobytes())

    commands = list(curl_commands())
    assert len(commands) > 25
    for command in commands:
        command = re.sub(r"(http://)?(localhost|127\.0\.0\.1):8000", server.url, command)
        command = command.replace("curl", "curl -sS --fail-with-body --noproxy '*'", 1)
        run = subprocess.run(["sh", "-c", command], capture_output=True, env=os.environ | {"URL": server.url})
        assert run.returncode == 0, (command, run.stdout, run.stderr)
        assert site() == before, command
    assert (len(before[1]), list(before[2]["flows"])) == (8, ["game", "web"])
