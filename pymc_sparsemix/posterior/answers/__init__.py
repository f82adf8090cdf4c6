"""What a `Clustering` says from the trace alone."""
