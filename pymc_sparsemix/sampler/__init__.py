"""The sweep, split-merge and warm-up. They know blocks only by the interfaces in `block`."""
