"""What is solved: the grid, tissues, patients, targets and applicators."""
