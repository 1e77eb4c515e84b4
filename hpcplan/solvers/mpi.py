"""MPI and PETSc, started in the one order that works. Importing this makes the process a rank."""

import petsc4py
from mpi4py import MPI

# PETSc's own handler turns SIGTERM and SIGPIPE into aborts.
petsc4py.init(["hpcplan", "-no_signal_handler"])

from petsc4py import PETSc  # noqa: E402

__all__ = ["MPI", "WORLD", "PETSc"]

WORLD = MPI.COMM_WORLD
