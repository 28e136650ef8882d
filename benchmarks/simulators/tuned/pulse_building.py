"""A three-storey building that yields under a near-fault velocity pulse, in OpenSees.

Each storey is a Menegotto–Pinto spring beside the negative stiffness of the weight that it
carries. The building fails if a storey's drift exceeds the limit. Units are t, kN, m and s.
"""

import numpy as np

import torchrel as tr
from benchmarks.simulators.simulator import NotConverged, Simulator, gather, numbered, opensees

HEIGHT = 3.5
STIFFNESS = np.array([95e3, 80e3, 55e3])
STRENGTH = np.array([1900.0, 1600.0, 1050.0])
DRIFT_LIMIT = 0.04
STEP, STEPS = 0.025, 240


def ground_acceleration(velocity: float, period: float, cycles: float) -> np.ndarray:
    """The derivative of a cosine of velocity under a raised-cosine envelope."""
    phase = 2 * np.pi * STEP * np.arange(STEPS + 1) / period - np.pi * cycles
    envelope = (1 + np.cos(np.minimum(phase / cycles, np.pi))) / 2
    return np.gradient(velocity * envelope * np.cos(phase), STEP)


def g(velocity, period, cycles, mass, damping, hardening, **storeys):
    ops = opensees()
    stiffness = STIFFNESS * gather("stiffness", storeys)
    strength = STRENGTH * gather("strength", storeys)
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(0, 0.0)
    ops.fix(0, 1)
    for i, (k, shear) in enumerate(zip(stiffness, strength, strict=True), start=1):
        ops.node(i, 0.0, "-mass", mass)
        ops.uniaxialMaterial("Steel02", i, shear, k, hardening, 18.0, 0.925, 0.15)
        ops.uniaxialMaterial("Elastic", 10 + i, -9.81 * mass * (4 - i) / HEIGHT)
        ops.element("zeroLength", i, i - 1, i, "-mat", i, 10 + i, "-dir", 1, 1)
    first_frequency = np.sqrt(ops.eigen("-fullGenLapack", 1)[0])
    ops.rayleigh(2 * damping * first_frequency, 0.0, 0.0, 0.0)
    ops.timeSeries(
        "Path", 1, "-dt", STEP, "-values", *ground_acceleration(velocity, period, cycles)
    )
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-6, 30)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    floors = []
    for step in range(STEPS):
        if ops.analyze(1, STEP):
            raise NotConverged(f"OpenSees found no equilibrium in step {step + 1}.")
        floors.append([0.0, ops.nodeDisp(1, 1), ops.nodeDisp(2, 1), ops.nodeDisp(3, 1)])
    return DRIFT_LIMIT - np.abs(np.diff(floors)).max() / HEIGHT


SIMULATOR = Simulator(
    name="pulse_building",
    field="Earthquake engineering",
    solver="OpenSees",
    behaviour="Yields and resonates in time",
    g=g,
    inputs=tr.Inputs(
        {
            "velocity": tr.LogNormal(mean=0.25, cov=0.4),
            "period": tr.LogNormal(mean=1.1, cov=0.35),
            "cycles": tr.Uniform(lower=1.3, upper=2.7),
            "mass": tr.Normal(mean=220, cov=0.08),
            "damping": tr.LogNormal(mean=0.04, cov=0.3),
            "hardening": tr.LogNormal(mean=0.04, cov=0.25),
            **numbered("stiffness", 3, tr.LogNormal(mean=1, cov=0.1)),
            **numbered("strength", 3, tr.LogNormal(mean=1, cov=0.12)),
        }
    ),
)
