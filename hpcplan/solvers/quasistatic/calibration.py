"""From the voltages wanted on the electrodes to those that the amplifiers must be set to."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcplan.errors import InputError


def source_voltages(
    conductance: ArrayLike, drive: ArrayLike, output_impedance_ohm: ArrayLike
) -> NDArray[np.complex128]:
    """The open-circuit voltages of the sources that put `drive` on the electrodes. Their angles are the source phases.

    `conductance` is the stored matrix in siemens; add 1j times `susceptance` where that matters. `drive` holds complex
    volts, (channel) or (mode, channel). The output impedance is one for all sources, or one for each.

    Each source drives its electrode's current G U through its own impedance, so it needs U + Z G U (Debicki, 1999,
    appendix C).
    """
    matrix, volts, impedance = (
        np.asarray(value, dtype=complex) for value in (conductance, drive, output_impedance_ohm)
    )
    channels = volts.shape[-1:]
    if not channels or matrix.shape != 2 * channels:
        raise InputError(
            f"its shape is {matrix.shape} and the drive's {volts.shape}; give a row and a column for each channel",
            "conductance",
        )
    if impedance.shape not in ((), channels):
        raise InputError("give one number, or one for each channel", "output_impedance_ohm")
    return volts + impedance * (volts @ matrix.T)
