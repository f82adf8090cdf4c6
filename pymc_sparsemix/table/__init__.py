"""What the user passed, as checked columns with coordinates."""
