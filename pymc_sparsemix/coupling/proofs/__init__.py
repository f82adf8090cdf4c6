"""What the graph of a larger model proves about its terms."""
