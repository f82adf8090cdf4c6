"""Gaussian components in some features, which are learned (Raftery and Dean 2006).

The other features are regressed on the selected ones, alike in all components, so a cluster pays
nothing for them. All priors are conjugate. With m the marginal likelihood under one overall
normal, the evidence of a partition and a selection S is m(Y) / m(Y_S) times that of the clusters'
rows in S.
"""
