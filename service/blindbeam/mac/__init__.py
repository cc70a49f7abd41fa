"""Who is served and at what rate: selection, proportional fairness and link adaptation.

Arrays in, arrays out. A slot is filled in one of two ways, on the same `selection`, `fairness` and `links`.

Group by group, with new precoders for each: a `Ledger` is a cell's memory. A `Draft` reads it and becomes a
`Plan`, which is then entered in it, and so is the plan's feedback. Or from prepared beams: see `slot`.
"""

from blindbeam.mac.selection import choose_users
from blindbeam.mac.startup import warm_up

__all__ = ["choose_users", "warm_up"]
