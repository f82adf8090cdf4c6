"""From a trace to clusters: array cores under a thin xarray layer."""
