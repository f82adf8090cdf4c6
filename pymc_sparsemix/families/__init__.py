"""The kinds of block. Each folder is one kind, whole; docs/new-family.md shows how to add one."""
