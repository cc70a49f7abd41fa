"""The scheduler: who is served, on which beams and at what rate. `slot/schedule.py` reads as one slot."""
