"""From a `Csit` to beams and their rates: problem P3 of the paper, and section V.

    design      the entry: checks a request, runs a method, and spreads its beams over layers
    methods     the table of methods; `gpi`, `fp_hfpi` and `linear` hold them
    problem     what a method is given, and what it returns
    reception   the quadratic forms (27) to (30): the powers that users receive
    rates       the rates (21) and (23), and our means over the fading
    gpi_step    Theorem 1
    splitting   ours: where the common beam starts

Kernels use the paper's notation: K streams, N antennas, and a user receives h_k^H f. Beams go in and out of
them as plain rows w = conj(f), the common one first.
"""
