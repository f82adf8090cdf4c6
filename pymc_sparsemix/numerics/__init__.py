"""Compilation, vectors, small linear algebra and variates. Nothing here knows of mixtures."""
