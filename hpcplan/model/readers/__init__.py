"""The files that anatomy and tables come in."""
