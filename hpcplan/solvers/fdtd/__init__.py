"""Finite differences in the time domain, on Yee's lattice."""
