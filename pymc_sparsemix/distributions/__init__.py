"""The random variables of a mixture, each with log density, draws and support point."""
