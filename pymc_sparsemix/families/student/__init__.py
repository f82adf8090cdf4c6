"""Student-t components: Gaussian ones in which each row has a gamma factor on its precision."""
