"""Record what a release stores: channel files and a Redis dump that it wrote, and its answers about them.

    PYTHONPATH=RELEASE/service:RELEASE/clients python -m tests.compatibility.record FOLDER

RELEASE is a checkout of the release. A folder is never recorded again: `first_release` is that of commit
3aa5241, which had no panels, `second_release` that of 0f6baa3, and `third_release` that of 5b7cd5b.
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
from blindbeam_client.channels.network import Network, Radio, save_network
from blindbeam_client.channels.rays import RayFile, save_rays
from tests.compatibility.samples import NETWORKS, PANEL, RADIO, RAYS, RESPONSES, acks_for, cells_of
from tests.service.api import town
from tests.service.api.radio import ok, post_npy
from tests.service.view.scenes import crowd, place_users

FACTORS = {"real": [1, 0.9, 0, -1], "imag": [0, 0.1, 1.1, 0]}
CELLS = {
    "default": (32, {}),
    "n1": (8, {"band": "n1", "bandwidth_mhz": 10, "scs_khz": 30, "max_paths": 6}),
    "calibrated": (4, {"ul_calibration": FACTORS, "dl_calibration": FACTORS, "reciprocity": 0.9}),
    "window": (4, {"min_delay_s": -1 / (8 * 360e3), "element_spacing_m": 0.02, "max_age_s": 1e12}),
}
USERS = ("ue1", "ue2", "7")
APART = {"ue1": (-40, 0), "ue2": (0, 0), "7": (40, 0)}
ROW = {"array": {"columns": 4, "rows": 1, "polarizations": 1, "order": "polarization,column,row"}}
LIMITS = {
    "pdcch_symbols": 2,
    "dmrs_ports": 4,
    "max_grants": 2,
    "harq_processes": 8,
    "same_size_retransmissions": True,
}
SLICES = {"Factory-A": {"dedicated": 0.1, "min": 0.3}, "guests": {"max": 0.4}}
FLOWS = {
    "ue1": {
        "web": {},
        "game": {"five_qi": 3, "delay_budget_ms": 15, "gbr_mbit_s": 2, "slice": "Factory-A"},
    },
    "ue2": {"video": {"five_qi": 6, "priority": 70, "slice": "guests"}},
}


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
    fill_panel(call, read, rng)

    crowd(http, "common")
    for cell_id, fields in {"limited": {"nr": LIMITS}, "sliced": {"slices": SLICES}}.items():
        place_users(http, ROW | fields, APART, cell_id)
    for user, flows in FLOWS.items():
        call("PUT", f"/users/{user}/flows?cell_id=sliced", {"flows": flows})
    game = {"bytes": 125, "waited_ms": 1}
    buffers = {"ue1": {"web": 5000, "game": game}, "ue2": 5000, "7": 5000}
    plan(call, read, rng, {"panel": {}})
    plan(call, read, rng, {"common": {"snr_db": 40, "method": "rsma"}})
    plan(call, read, rng, {"limited": {"method": "sdma", "mcs_table": "qam64"}})
    plan(call, read, rng, {"sliced": {"method": "sdma", "buffers": buffers}})

    town.build(http)
    ok(town.sound(http, "a", "rover", -0.1))
    call("PUT", "/users/rover/flows?cell_id=a", {"flows": {"call": {"five_qi": 2, "gbr_mbit_s": 1}}})
    ok(town.sound(http, "b", "rover", -0.1))
    ok(town.sound(http, "a", "rover", -0.1, 0.5, served_by="b"))
    plan(call, read, rng, {cell_id: {"method": "sdma"} for cell_id in "ab"})

    call("PUT", "/cells/wide", {})
    for user, sine in enumerate(np.linspace(-0.85, 0.85, 16)):
        ok(post_npy(http, town.path(sine).sounding(32, snr_db=30), cell_id="wide", user_id=f"u{user}"))

    for cell_id in "common", "limited", "sliced", "a", "b", "wide":
        read("GET", f"/cells/{cell_id}")
    for cell_id in [cell["cell_id"] for cell in call("GET", "/cells")["cells"]]:
        roster = read("GET", f"/users?cell_id={cell_id}")
        for user in roster["users"] + roster["overheard"]:
            del user["age_s"]
        for user in read("GET", f"/kpm?cell_id={cell_id}")["users"]:
            read("GET", f"/users/{user}/flows?cell_id={cell_id}")
    return reads


def plan(call, read, rng, cells):
    """Plan these cells together until slot 103, with the fields that each is given.

    Slot 70 is never acknowledged, so the last plans list its transport blocks as dropped. Those of slots 100
    and 101 are refused, and those of 102 and 103 wait for their acknowledgements.
    """
    answers = []
    for slot in range(104):
        due = {71: (), 101: (), 102: (), 103: (100, 101)}.get(slot, [slot - 1] * bool(slot))
        body = {"slot": slot, "cells": cells_of(cells, beam_sets="repeatable")}
        for cell in body["cells"]:
            cell |= cells[cell["cell_id"]]
            cell["acks"] = [
                ack | {"private": n < 100 and (n > 60 or bool(rng.random() > 0.1))}
                for n in due
                for ack in acks_for(answers[n], cell["cell_id"])
            ]
        answers.append(call("POST", "/slots", body))
    read("POST", "/slots", {"slot": 100, "count": 4, "cells": cells_of(cells, beams_after=2**40)})


def fill_panel(call, read, rng):
    """Pooled estimates on a panel, with a warning."""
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


def main(folder):
    folder.mkdir()
    for ending in ("npz", "mat"):
        save_rays(folder / f"rays.{ending}", RayFile(**RAYS))
        save_channels(folder / f"responses.{ending}", ChannelFile(**RESPONSES))
        for name, fields in NETWORKS.items():
            save_network(folder / f"{name}.{ending}", Network(**fields, radio=Radio(**RADIO)))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--loglevel", "warning"]
    with tempfile.TemporaryDirectory() as scratch, subprocess.Popen(command, cwd=scratch) as redis:
        try:
            app = create_app(Settings(store_url=f"redis://127.0.0.1:{port}", store_timeout_s=30))
            with TestClient(app, base_url="http://localhost") as http:
                while not http.get("/readyz").is_success:
                    time.sleep(0.2)
                lines = ",\n".join(map(json.dumps, fill(http)))
            (folder / "answers.json").write_text(f"[\n{lines}\n]\n")
            Redis("127.0.0.1", port).save()
            shutil.copy(Path(scratch, "dump.rdb"), folder)
        finally:
            redis.terminate()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
