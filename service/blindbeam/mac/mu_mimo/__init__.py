"""Who is served together, and on which beams.

Directions change over seconds, so beams are designed beside the slots, and a slot chooses among a pool.
"""
