"""Checks, limits, progress bars and the differences between PyMC's generations."""
