"""Numba kernels for the CPU. Each names its torch reference, and ``dispatch`` chooses."""
