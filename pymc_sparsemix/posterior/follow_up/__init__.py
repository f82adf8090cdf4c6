"""What follows a fit: outcomes, survey weights, dependence within clusters, and criteria."""
