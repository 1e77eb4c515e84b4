"""MPI and PETSc, started in the one order that works. Importing this makes the process a rank."""

from importlib import import_module
from typing import Any

import petsc4py
from mpi4py import MPI

# PETSc's own handler turns SIGTERM and SIGPIPE into aborts.
petsc4py.init(["hpcplan", "-no_signal_handler"])

__all__ = ["MPI", "WORLD", "PETSc"]

# Untyped, as petsc4py's stubs reject much that it documents.
PETSc: Any = import_module("petsc4py.PETSc")
WORLD: Any = MPI.COMM_WORLD
