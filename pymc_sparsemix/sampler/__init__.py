"""The step methods. They know a mixture as weights, allocations and a list of blocks."""
