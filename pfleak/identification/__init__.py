"""The line that a record shows: its liquid, and the steady state behind its levels."""
