import re
from collections import Counter
from pathlib import Path

from blindbeam.mac.policy import POLICIES
from blindbeam.store import MemoryStore
from tests.service.api.caller import Caller, grants_of
from tests.service.api.radio import refusal, sound_users

MANUAL = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")


def test_the_manuals_policy_evens_out_the_bits_and_keeps_its_state_across_replicas(start_app, monkeypatch):
    code = re.search(r"## Adding a policy.*?```python\n(.*?)```", MANUAL, re.DOTALL)[1]
    assert len([line for line in code.splitlines() if line]) <= 10
    store, names = MemoryStore(), {}
    replicas = start_app(store=store), start_app(store=store)
    assert "must be one of" in refusal(
        replicas[0].post("/slot", json={"slot": 0, "policy": "least_served"}), 422
    )
    exec(code, names)
    monkeypatch.setitem(POLICIES, "least_served", names["LeastServed"])

    sound_users(replicas[0], 3)
    caller, bits = Caller(*replicas, policy="least_served", max_users=1), Counter()
    answers = caller.run(150, buffers={"u0": 10**9})
    answers += (catching_up := caller.run(200))
    assert sum("u0" in grants_of(answer) for answer in catching_up) < 10  # Fairness would soon forget.
    for answer in answers + caller.run(250):
        bits.update({user: grant["tb_bits"] for user, grant in grants_of(answer).items()})
    assert min(bits.values()) > 0.9 * max(bits.values())
