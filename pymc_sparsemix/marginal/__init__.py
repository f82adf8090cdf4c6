"""A model with its allocations summed out, for samplers that need gradients."""
