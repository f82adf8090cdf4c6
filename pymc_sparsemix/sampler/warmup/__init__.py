"""Where a chain begins, and how it looks for the main mode before any draw is kept."""
