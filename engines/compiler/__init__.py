"""Turns plain Python models and kernels into cached Numba code."""
