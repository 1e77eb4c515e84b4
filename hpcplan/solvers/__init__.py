"""Solvers on MPI ranks. Only `interface` and `methods` may be imported by a process that is not a rank."""
