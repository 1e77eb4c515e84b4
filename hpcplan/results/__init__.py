"""The store, and the ways to read it."""
