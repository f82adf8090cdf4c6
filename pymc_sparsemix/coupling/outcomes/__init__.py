"""Terms of a larger model that depend on the allocations or on the mixture's parameters."""
