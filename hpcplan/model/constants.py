"""The constants of free space in SI units, from CODATA 2022. `scipy.constants` is slow to import."""

c = 299792458.0
epsilon_0 = 8.8541878188e-12
mu_0 = 1.25663706127e-6
