"""The scheduler: who is served, on which beams and at what rate. `slot/schedule.py` reads as one slot.

nr/        the standard's tables and rules
ue/        what is kept of each user: its context, HARQ and link adaptation
policy/    the users' priorities
mu_mimo/   pairing users, designing their beams, and the pool of beam sets
slot/      the steps of `POST /slot`
subband/   what only `POST /schedule` needs
"""
