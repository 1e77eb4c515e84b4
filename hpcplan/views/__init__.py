"""Results to look at and to pass on: figures, the report and exported files."""
