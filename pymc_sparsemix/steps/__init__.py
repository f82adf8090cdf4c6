"""Step methods: read the graph through PyTensor, call the kernels, report statistics."""
