"""The electric-field integral equation, applied by FFT and preconditioned by the FEM operator."""
