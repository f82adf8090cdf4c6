"""The step methods that PyMC calls, and the chains of `fit`."""
