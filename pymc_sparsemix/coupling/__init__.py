"""All that ties a mixture to the rest of a larger model."""
