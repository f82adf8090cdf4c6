"""Gaussian components whose rows are latent, and seen only through other terms of the model."""
