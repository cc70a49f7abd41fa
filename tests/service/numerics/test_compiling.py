"""What is changed in Numba's compiler leaves the machine code sound."""

import re
import subprocess
import sys

import numba

from blindbeam.numerics import cholesky, jit
from tests.service.numerics.calls import drawn, stored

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


def test_a_kernels_steps_leave_no_symbol_for_other_code_to_call():
    """They may have lost arguments, so a caller that was compiled apart would crash."""
    factor = cholesky.cholesky
    twice = numba.njit(pipeline_class=jit._Whole)(lambda a, n: factor(a, n) + factor(a, n - 1))
    twice(stored(drawn(4, 4)), 4)
    labels = re.findall(r"^\"?(\S*9blindbeam\S*):$", twice.inspect_asm(twice.signatures[0]), re.MULTILINE)
    assert labels
    assert [label for label in labels if label.startswith("_ZN")] == []
