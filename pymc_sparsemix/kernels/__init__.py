"""Compiled conditionals and moves. They know NumPy and Numba, and nothing of PyMC."""
