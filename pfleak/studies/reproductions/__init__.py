"""The experiments of the five publications, rerun on simulated rigs."""
