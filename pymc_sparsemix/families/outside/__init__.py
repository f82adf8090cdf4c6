"""The terms of a larger model that depend on the mixture."""
