"""Every solver against an exact solution, at two resolutions."""
