"""Channel fields that another program has solved, brought to the cells and conventions of a study."""
