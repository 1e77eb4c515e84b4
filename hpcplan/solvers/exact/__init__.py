"""Exact solutions, which share no code with the solvers that they check."""
