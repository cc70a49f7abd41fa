"""Record what a release promises: its interface, files and a Redis dump that it wrote, and its answers.

    PYTHONPATH=RELEASE/service:RELEASE/clients python -m tests.compatibility.record FOLDER

RELEASE is a checkout of the release. A folder is never recorded again: `first_release` is that of commit
3aa5241, which had no panels, and `second_release` that of 0f6baa3.
"""

import json
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from redis import Redis
from starlette.testclient import TestClient

from blindbeam.api import create_app
from blindbeam.settings import Settings
from blindbeam_client.arrays import to_npy
from blindbeam_client.channels.files import ChannelFile, save_channels
from blindbeam_client.channels.model import Scenario, add_noise
from blindbeam_client.channels.rays import RayFile, save_rays
from tests.compatibility.interface import interface
from tests.compatibility.samples import PANEL, RAYS, RESPONSES

FACTORS = {"real": [1, 0.9, 0, -1], "imag": [0, 0.1, 1.1, 0]}
CELLS = {
    "default": (32, {}),
    "n1": (8, {"band": "n1", "bandwidth_mhz": 10, "scs_khz": 30, "max_paths": 6}),
    "calibrated": (4, {"ul_calibration": FACTORS, "dl_calibration": FACTORS, "reciprocity": 0.9}),
    "window": (4, {"min_delay_s": -1 / (8 * 360e3), "element_spacing_m": 0.02, "max_age_s": 1e12}),
}
USERS = ("ue1", "ue2", "7")


def fill(http):
    """Store cells, users and slots, and return the requests that read them with their answers."""
    reads = []

    def call(method, path, body=None, **options):
        return http.request(method, path, json=body, **options).raise_for_status().json()

    def read(method, path, body=None):
        reads.append({"method": method, "path": path, "body": body, "answer": call(method, path, body)})
        return reads[-1]["answer"]

    rng = np.random.default_rng(0)
    for cell_id, (antennas, fields) in CELLS.items():
        call("PUT", f"/cells/{cell_id}", fields | {"antennas": antennas})
        read("GET", f"/cells/{cell_id}")
        uplink = Scenario(antennas=antennas, users=3, paths=3, pilots=32).draw(rng).uplink()
        query = {"cell_id": cell_id, "user_ids": ",".join(USERS)}
        call("POST", "/soundings", params=query, content=to_npy(add_noise(uplink, 20, rng)))
        for user in USERS if antennas < 32 else ():
            read("GET", f"/estimate?cell_id={cell_id}&user_id={user}&rb=3&ecm=diagonal").pop("age_s")
        read("GET", f"/precoder?cell_id={cell_id}&rb=3&ecm=none&method=rzf")
        for slot in range(3):
            named = {"cell_id": cell_id, "slot": slot}
            plan = read("POST", "/schedule", named | {"snr_db": 30, "rb_group_size": 26})
            acks = [
                {"group": index, "user_id": user, "common": True, "private": user != "7"}
                for index, group in enumerate(plan["groups"])
                for user in group["users"]
            ]
            if slot < 2:
                call("POST", "/feedback", named | {"acks": acks})
    fill_panel(call, read, rng)
    return reads


def fill_panel(call, read, rng):
    """Pooled estimates on a panel, a warning, beam sets, and transport blocks in flight.

    The call for slot 103 refuses slots 100 and 101, and sends the first of those again. So each user has a
    transport block that waits to be sent again, and two that wait for their acknowledgements.
    """
    call("PUT", "/cells/panel", PANEL.cell_fields() | {"memory": 4, "max_paths": 6})
    read("GET", "/cells/panel")
    uplink = PANEL.pick(np.random.default_rng(0)).uplink()
    query = {"cell_id": "panel", "user_ids": ",".join(USERS), "axes": "user,pilot,port,antenna"}
    for _ in range(3):
        samples = add_noise(uplink, 10, rng)
        samples[-1, :, :, 3] = 0  # A dead antenna draws a warning.
        call("POST", "/soundings", params=query, content=to_npy(samples))
    read("GET", "/estimate?cell_id=panel&user_id=ue1&rb=3").pop("age_s")
    read("GET", f"/view/paths?cell_id=panel&users={USERS[-1]}")

    def acks_of(answer, decoded):
        return [
            {"slot": answer["slot"], "user_id": grant["user_id"], "private": decoded()}
            for allocation in answer["allocations"]
            for grant in allocation["grants"]
        ]

    named, acks = {"cell_id": "panel", "snr_db": 25}, []
    for slot in range(100):
        answer = call("POST", "/slot", named | {"slot": slot, "acks": acks})
        acks = acks_of(answer, lambda slot=slot: slot > 80 or bool(rng.random() > 0.1))
        time.sleep(0.005)  # lets the designs in the background get on
    last = [call("POST", "/slot", named | {"slot": 100 + n, "acks": acks * (n == 0)}) for n in range(3)]
    refused = [ack for answer in last[:2] for ack in acks_of(answer, lambda: False)]
    call("POST", "/slot", named | {"slot": 103, "acks": refused})
    for slot in range(100, 104):
        answer = read("POST", "/slot", named | {"slot": slot, "beams_after": 2**40})
    for set_id in answer["keep_beams"]:
        read("GET", f"/beams/{set_id}?cell_id=panel")


def write_lines(path, opening, lines, closing):
    path.write_text(opening + "\n" + ",\n".join(lines) + "\n" + closing + "\n")


def main(folder):
    facts = sorted(interface().items())
    write_lines(folder / "interface.json", "{", (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in facts), "}")
    for ending in ("npz", "mat"):
        save_rays(folder / f"rays.{ending}", RayFile(**RAYS))
        save_channels(folder / f"responses.{ending}", ChannelFile(**RESPONSES))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--loglevel", "warning"]
    with tempfile.TemporaryDirectory() as scratch, subprocess.Popen(command, cwd=scratch) as redis:
        try:
            with TestClient(create_app(Settings(store_url=f"redis://127.0.0.1:{port}"))) as http:
                while not http.get("/readyz").is_success:
                    time.sleep(0.2)
                write_lines(folder / "answers.json", "[", map(json.dumps, fill(http)), "]")
            Redis("127.0.0.1", port).save()
            shutil.copy(Path(scratch, "dump.rdb"), folder)
        finally:
            redis.terminate()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
