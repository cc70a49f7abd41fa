"""Whole-array operations for kernels. Only this package knows of vector lanes, padding, precision and LLVM.

    storage       makes the arrays that every operation takes
    vectors       copies, scaling, norms and inner products
    products      matrix products and transposes
    hermitian     weighted sums, quadratic forms, traces and the leading eigenvector
    cholesky      factors and solves
    phasors       complex exponentials
    sinusoids     inner products with a sampled plane wave, and their derivatives
    periodogram   the same for a whole grid of plane waves, by FFT
    precision     the choice of single or double
    jit           the decorators that compile a function
    jobs          compiling kernels on several cores

The rest (`lanes`, `lowering`, `fft`, `cache`) is private. The loops here are a few dozen elements
long: too short for the compiler's vectoriser, and so short that a call into BLAS would cost as much as the
arithmetic.
"""
