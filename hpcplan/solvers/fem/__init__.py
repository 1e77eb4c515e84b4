"""Full-wave edge elements on the voxel grid, under geometric multigrid."""
