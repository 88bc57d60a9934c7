"""Plots, summaries and HTML reports."""
