"""The running counters that each user, flow and slice has."""

NAMES = (
    "sent_bytes",
    "delivered_bytes",
    "lost_bytes",
    "used_prbs",
    "queue_byte_ms",
    "air_byte_ms",
    "busy_slots",
    "TB.TotNbrDlInitial",
    "TB.IntialErrNbrDl",
    "TB.ResidualErrNbrDl",
    "mcs_sum",
    "rank_sum",
)
"""Those from `busy_slots` on count once for a user or a slice, however many of its flows take part."""

SENT, DELIVERED, LOST, PRBS, QUEUE, AIR, BUSY, FIRST_TBS, FIRST_ERRORS, LOST_TBS, MCS, RANK = range(
    len(NAMES)
)

COLUMN = "kpm", "<f8", len(NAMES)
