"""Weights that depend on covariates and groups.

Unit i has weights proportional to η_k exp(x_i'β_k + γ_k,g(i)), where η ~ Dirichlet(e0) as before.
Every component has the same prior and none is a reference, so spare ones empty and labels can be
permuted. The slopes are β_k ~ N(0, `SLOPE_SCALE`² I), the effects of the groups are
γ_kg ~ N(0, τ²), and their spread is τ ~ Exponential(1).
"""
