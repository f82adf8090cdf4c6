"""Answers that need the model too: the log likelihood, replicates and new units."""
