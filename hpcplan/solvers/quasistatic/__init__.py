"""Low-frequency currents between electrodes, by finite elements on tetrahedra."""
