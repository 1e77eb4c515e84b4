import os
from pathlib import Path

import pytest
from hypothesis import settings

# Tests that solve in their own process start MPI, which would otherwise listen on every interface.
os.environ.setdefault("UCX_TLS", "self,sm")
for library in ("OMP", "OPENBLAS"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public CTs and tissue figures, which is not part of the repository."""
    folder = os.environ.get("HPCPLAN_DATA")
    if not folder:
        pytest.skip("set HPCPLAN_DATA to the folder of public test data")
    return Path(folder)
