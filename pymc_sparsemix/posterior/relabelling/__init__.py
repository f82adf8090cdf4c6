"""Appendix 2: which component of which draw is which cluster."""
