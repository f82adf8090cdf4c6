"""The PyMC variables that every mixture has, and what a family adds to them."""
