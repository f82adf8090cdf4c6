"""A mixture's draws, out of a trace of any backend; and new rows, in the trace's terms."""
