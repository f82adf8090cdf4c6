"""One figure a file. Matplotlib is imported only when something is drawn."""
