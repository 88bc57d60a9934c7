"""Friction, steady state, transient solvers and simulation."""
