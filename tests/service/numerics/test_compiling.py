"""The quicker compiler makes the same machine code."""

import subprocess
import sys

PROGRAM = """
import re, sys
import numba, numpy as np
from blindbeam.numerics.compiling import run_compiler
from blindbeam.numerics.jit import leaf, step

@leaf
def largest(values):
    return max(values[-1], 0.0) / len(values)

@step
def shifted(values):
    return values[1:] + max(values[-1], 0.0) / len(values)

@numba.njit  # With Python's error model, a division checks for zero.
def both(values):
    return largest(values) + shifted(values)[0] + max(values[-1], 0.0) / len(values)

def job():
    print(both(np.arange(4.0)), *re.findall(r"^\\t([a-z]\\w+)", both.inspect_asm(both.signatures[0]), re.M))

run_compiler(job) if sys.argv[1:] else job()
"""


def test_remembering_types_changes_no_instruction():
    usual, quick = (
        subprocess.check_output([sys.executable, "-c", PROGRAM, *flags], text=True).split()
        for flags in ([], ["quick"])
    )
    assert usual[0] == "3.25"
    assert len(usual) > 100
    assert quick == usual
