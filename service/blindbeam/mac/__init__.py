"""Who is served and at what rate: selection, proportional fairness and link adaptation.

Arrays in, arrays out. A `Ledger` is a cell's memory. A `Draft` reads it and becomes a `Plan`, which is
then entered in it, and so is the plan's feedback.
"""

from blindbeam.mac.selection import choose_users, warm_up

__all__ = ["choose_users", "warm_up"]
