"""Numba kernels for the CPU, imported on first use. Each names the torch twin that it equals."""
