"""The units of a larger model: their own variables, and their density with those integrated out."""
