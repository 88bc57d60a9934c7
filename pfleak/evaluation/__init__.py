"""How well a line is watched, from leaks that are injected into its own archive."""
