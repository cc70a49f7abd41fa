"""Reading the states of format version 1, which did not name their columns."""

import numpy as np

from blindbeam.mac.records import State, unpack_ids

_UE = [("average_rate", "<f8"), ("peak_rate", "<f4"), ("passed_over", "<u4"), ("considered", "<i8")]
_SLOT_UE = [("fair_share_rate", "<f4"), ("sounded_s", "<f8"), ("backlogged", "?"), ("unserved", "?")]
_SLOT_TABLES = {
    "head": "tbs:<i8 next_id:<i8 designed:<i8 purpose:<i8 snr_db:<f8 user_count:<i8 last_deletion:<f8 "
    "acked_bits:<i8 first_acks:<i8 first_nacks:<i8 lost_blocks:<i8",
    "sets": "id:<i8 made:<i8 named:<i8 noise:<f8 place:<i4 first:<i4 size:<i4 common_layers:<i4",
    "paired": "user:<i4 sinr:2<f4 beam_factor:<f4 signal:<f4 noise_share:<f4 leak_shares:4<f4 "
    "interferers:4u1 reports:<u2 layers:<u2",
    "tbs": "slot:<i8 plan:<i8 set:<i8 user:<i4 bits:<i4 share:<i4 excess_db:2<f4 harq:u1 transmission:u1 "
    "mcs:u1 nacked:? missed_common:? probe:?",
}


def read(parts: list[memoryview]) -> State:
    """The state of `/schedule` or of `/slot`, as `records.unpack_state` gives a later one."""
    counters, ids, contexts, *own = parts
    plans, *slots = np.frombuffer(counters, "<i8").tolist()
    fields = {"plans": plans, "slots": slots, "ids": unpack_ids(ids)}
    subbands = 1 if own else 16
    olla = [("offsets_db", "<f4", (subbands,)), ("reports", "u1", (subbands,)), ("failed", "?")]
    ues = np.frombuffer(contexts, [*_UE, ("olla", olla, 2), *_SLOT_UE * bool(own)])
    columns = {name: ues[name] for name in ues.dtype.names or () if name != "olla"}
    columns |= {name: ues["olla"][name] for name in ("offsets_db", "reports", "failed")}
    if own:
        columns["fair_share_rate"] = np.where(ues["fair_share_rate"], ues["fair_share_rate"], np.inf)
    flat = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
    tables = {
        "ues": np.rec.fromarrays(list(columns.values()), np.dtype(flat), shape=len(ues)).view(np.ndarray)
    }
    if own:
        for (name, layout), part in zip(_SLOT_TABLES.items(), own, strict=True):
            tables[name] = np.frombuffer(part, [tuple(column.split(":")) for column in layout.split()])
        head = tables["counters"] = tables.pop("head")
        fields["pool"] = {name: head[name].item() for name in ("next_id", "designed", "purpose", "snr_db")}
        fields["roster"] = [head["user_count"].item(), head["last_deletion"].item()]
    return fields, tables
