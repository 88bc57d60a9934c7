"""The samples that a method fits: screened, and cut to a window."""
