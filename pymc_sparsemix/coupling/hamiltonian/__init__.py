"""Hamiltonian Monte Carlo on all unknowns of the terms, with the allocations summed out."""
