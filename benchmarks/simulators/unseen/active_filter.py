"""The yield of a sixth-order Butterworth low-pass filter, by ngspice's small-signal analysis.

Three Sallen–Key stages are built of parts with tolerances, around amplifiers of finite bandwidth.
A filter fails if its gain leaves the mask at any frequency. It needs Debian's libngspice0.
"""

import ctypes
import ctypes.util
from functools import cache

import numpy as np

import torchrel as tr
from benchmarks.simulators.simulator import NotConverged, Simulator, gather, numbered

CUTOFF, RESISTANCE = 20e3, 4.7e3
QUALITIES = np.array([0.518, 0.707, 1.932])
# The mask, in Hz and dB.
FREQUENCIES = np.linspace(2e3, 40e3, 20)
PASS_BAND, RIPPLE = FREQUENCIES <= 16e3, 1.0
STOP_BAND, ATTENUATION = FREQUENCIES >= 36e3, 28.5

STAGE = """
Ra{i} s{i} a{i} {first}
Rb{i} a{i} p{i} {second}
Ca{i} a{i} s{next} {feedback}
Cb{i} p{i} 0 {shunt}
G{i} 0 x{i} p{i} s{next} 1
Rx{i} x{i} 0 1e5
Cx{i} x{i} 0 {pole}
E{i} y{i} 0 x{i} 0 1
Ro{i} y{i} s{next} 50
"""


class Vector(ctypes.Structure):
    """The `vector_info` of ngspice's sharedspice.h."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("type", ctypes.c_int),
        ("flags", ctypes.c_short),
        ("real", ctypes.POINTER(ctypes.c_double)),
        ("complex", ctypes.POINTER(ctypes.c_double)),
        ("length", ctypes.c_int),
    )


# It takes what ngspice prints, and must live as long as the library does.
_DISCARD = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.c_int, ctypes.c_void_p)(
    lambda *_: 0
)


@cache
def ngspice() -> ctypes.CDLL:
    if (path := ctypes.util.find_library("ngspice")) is None:
        raise ImportError("The shared library of ngspice is missing. Install libngspice0.")
    library = ctypes.CDLL(path)
    library.ngSpice_Init(_DISCARD, None, None, None, None, None, None)
    # ngspice would set OpenMP to two threads for the whole process, and so for torch too.
    library.ngSpice_Command(b"set num_threads=1")
    library.ngGet_Vec_Info.restype = ctypes.POINTER(Vector)
    return library


def netlist(temperature, bandwidth, **parts) -> list[str]:
    warming = temperature - 25
    resistors = RESISTANCE * gather("resistor", parts).reshape(3, 2) * (1 + 50e-6 * warming)
    capacitance = (1 - 200e-6 * warming) / (2 * np.pi * CUTOFF * RESISTANCE)
    capacitors = capacitance * gather("capacitor", parts).reshape(3, 2)
    text = "Low-pass filter\nVin s0 0 dc 0 ac 1"
    for i, quality in enumerate(QUALITIES):
        text += STAGE.format(
            i=i,
            next=i + 1,
            first=resistors[i, 0],
            second=resistors[i, 1],
            feedback=capacitors[i, 0] * 2 * quality,
            shunt=capacitors[i, 1] / (2 * quality),
            pole=1 / (2 * np.pi * bandwidth),
        )
    sweep = f".ac lin {len(FREQUENCIES)} {FREQUENCIES[0]} {FREQUENCIES[-1]}"
    return [*filter(None, text.splitlines()), sweep, ".end"]


def g(**inputs):
    spice, lines = ngspice(), [line.encode() for line in netlist(**inputs)]
    try:
        spice.ngSpice_Circ((ctypes.c_char_p * (len(lines) + 1))(*lines, None))
        spice.ngSpice_Command(b"run")
        output = spice.ngGet_Vec_Info(b"s3")
        if not output or output.contents.length != len(FREQUENCIES):
            raise NotConverged("ngspice did not finish its sweep.")
        pairs = np.reshape(output.contents.complex[: 2 * len(FREQUENCIES)], (-1, 2))
    finally:
        spice.ngSpice_Command(b"destroy all")
        spice.ngSpice_Command(b"remcirc")
    gain = 20 * np.log10(np.hypot(*pairs.T))
    passed = gain[PASS_BAND]
    return np.concatenate([RIPPLE - passed, RIPPLE + passed, -ATTENUATION - gain[STOP_BAND]])


SIMULATOR = Simulator(
    name="active_filter",
    field="Electronics",
    solver="ngspice",
    behaviour="Smooth, with 19 margins",
    g=g,
    inputs=tr.Inputs(
        {
            "temperature": tr.Uniform(lower=-20, upper=70),
            "bandwidth": tr.LogNormal(mean=3e6, cov=0.25),
            **numbered("resistor", 6, tr.Normal(mean=1, cov=0.005)),
            **numbered("capacitor", 6, tr.Normal(mean=1, cov=0.02)),
        }
    ),
    options={"system": "series"},
)
