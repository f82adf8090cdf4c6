"""The weights, whole: their prior, their updates, and their part in a split."""
