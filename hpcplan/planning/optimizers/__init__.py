"""The ways to choose a drive. A new one is one file here and one line in `table.py`."""
