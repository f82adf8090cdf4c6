"""Random numbers for work that takes no seed, and must give the same result each time."""

import numpy as np


def stream_for(purpose: str) -> np.random.Generator:
    """Start a stream that no other purpose shares, nor a table simulated from a common seed.

    With the very uniforms that drew the rows' classes, a random sample could miss whole classes.
    """
    return np.random.default_rng(list(purpose.encode()))
