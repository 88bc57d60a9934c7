"""Comparisons of methods, and what a line's instruments can resolve."""
