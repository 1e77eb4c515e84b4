"""Send back, reversed in time, what the channels would receive from a source at the target's centre."""

from typing import Literal

import numpy as np
from scipy.ndimage import map_coordinates

from hpcplan.planning.amplifiers import Amplifiers
from hpcplan.planning.case import Case
from hpcplan.planning.optimizers.interface import Drives, Optimizer


class TimeReversal(Optimizer, Amplifiers):
    """By reciprocity a channel receives p . E from a dipole p, where E is its own field there. Reversal conjugates.

    The dipole takes the polarisation, linear or elliptic, that the channels hear best. Of all drives with the same
    norm, the result has the strongest field at the centre.
    """

    name: Literal["time-reversal"] = "time-reversal"

    def optimize(self, case: Case) -> Drives:
        problem = case.problem
        cell = (np.subtract(problem.centre, problem.grid.origin) / problem.grid.spacing - 0.5)[:, None]
        at_centre = np.array(
            [
                [map_coordinates(part, cell, np.complex128, order=1, mode="nearest")[0] for part in field]
                for field in problem.fields
            ]
        )
        at_centre *= self.live(case.channel_count)[:, None]
        dipole = np.linalg.svd(at_centre)[2][0].conj()
        return Drives.from_modes(self.nearest((at_centre @ dipole).conj()[None]))
