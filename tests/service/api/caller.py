"""A caller of POST /slot that holds every answer to the contract, and a small radio behind it."""

from fractions import Fraction

import numpy as np

from blindbeam.mac.nr.mcs import MCS_TABLES
from tests.service.api.radio import from_parts, ok
from tests.service.mac.test_tbs import ORDERS, by_the_standard


def grants_of(answer):
    return {grant["user_id"]: grant for allocation in answer["allocations"] for grant in allocation["grants"]}


def standard_bits(block, num_rbs, table):
    order = ORDERS[table][block["mcs"]]
    return by_the_standard(
        order, Fraction(MCS_TABLES[table].rates[block["mcs"]]) / order, num_rbs, block["layers"]
    )


class Caller:
    """Calls the given services in turn.

    Attributes:
        sets: By id, the users and the weights, [users + 1, 2, antennas].
        blocks: The latest grant of each user's process.
    """

    def __init__(self, *services, resource_blocks=51, **fields):
        self.services, self.resource_blocks = services, resource_blocks
        self.fields = {"snr_db": 25, "beam_sets": "repeatable"} | fields
        self.slot, self.newest, self.sets, self.blocks, self.acks = 0, -1, {}, {}, []

    def body(self, **fields):
        return {"slot": self.slot, "beams_after": self.newest, "acks": self.acks} | self.fields | fields

    def step(self, decoded=lambda grant, allocation: True, **fields):
        """One slot. Its acknowledgements go with the next, unless `decoded` is None."""
        body = self.body(**fields)
        answer = ok(self.services[self.slot % len(self.services)].post("/slot", json=body))
        self._keep_sets(answer)
        self._check(answer, body)
        self.acks = [
            {"slot": self.slot, "user_id": grant["user_id"], "private": decoded(grant, allocation)}
            | ({"common": True} if allocation["common"] else {})
            for allocation in answer["allocations"] * bool(decoded)
            for grant in allocation["grants"]
        ]
        self.slot += 1
        return answer

    def run(self, slots, *arguments, **fields):
        return [self.step(*arguments, **fields) for _ in range(slots)]

    def beam(self, allocation, user):
        users, weights = self.sets[allocation["beams"]]
        return weights[1 + users.index(user)]

    def _keep_sets(self, answer):
        for name, beams in answer["beams"].items():
            assert int(name) > self.newest
            weights = np.concatenate([from_parts(beams["common"])[None], from_parts(beams["private"])])
            assert weights.shape[:2] == (len(beams["users"]) + 1, 2)
            assert np.sum(np.abs(weights) ** 2) <= 1
            self.sets[int(name)] = beams["users"], weights
        self.newest = max([self.newest, *map(int, answer["beams"])])
        self.sets = {name: self.sets[name] for name in answer["keep_beams"]}

    def _check(self, answer, body):
        table, end, seen = body.get("mcs_table", "qam256"), 0, []
        for allocation in answer["allocations"]:
            assert end <= allocation["first_rb"] < allocation["first_rb"] + allocation["num_rbs"]
            end = allocation["first_rb"] + allocation["num_rbs"]
            assert end <= self.resource_blocks
            assert allocation["grants"]
            for grant in allocation["grants"]:
                seen.append(grant["user_id"])
                sent = np.abs(self.beam(allocation, grant["user_id"])).any(axis=1)
                assert 1 <= grant["layers"] <= body.get("layers", 2)
                assert sent[: grant["layers"]].all()
                assert 0 <= grant["harq"] <= 15
                earlier = self.blocks.get(key := (grant["user_id"], grant["harq"]))
                if grant["transmission"] == 1:
                    assert grant["tb_bits"] == standard_bits(grant, allocation["num_rbs"], table)
                else:
                    assert grant["transmission"] == earlier["transmission"] + 1 <= 4
                    assert (grant["tb_bits"], grant["mcs"]) == (earlier["tb_bits"], earlier["mcs"])
                self.blocks[key] = grant
            if common := allocation["common"]:
                assert common["tb_bits"] == standard_bits(common, allocation["num_rbs"], table)
                assert 0 < sum(common["shares"].values()) <= common["tb_bits"]
                assert common["shares"].keys() <= {grant["user_id"] for grant in allocation["grants"]}
                assert np.abs(self.sets[allocation["beams"]][1][0, : common["layers"]]).any(axis=1).all()
        assert len(seen) == len(set(seen))
