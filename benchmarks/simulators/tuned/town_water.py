"""The pressure in a town's water network through the hottest day of the year, in EPANET.

A pump and a water tower feed a grid of four by four junctions on a hillside. The network fails if
the pressure is too low at any junction in any hour. Units are m, mm and l/s.
"""

import os
import warnings

import numpy as np

import torchrel as tr
from benchmarks.simulators.simulator import Simulator, gather, input_file, numbered

LEAST_PRESSURE = 10.0
ELEVATIONS = np.array([[10, 14, 22, 31], [13, 17, 23, 29], [21, 22, 26, 30], [30, 28, 29, 33]])
DEMANDS = np.array([[3, 4, 4, 5], [4, 6, 5, 3], [4, 5, 6, 3], [5, 3, 4, 3]])
# The mains run along the diagonal from the pump to the tower, and the edges have thin pipes.
DIAMETERS = {0: 250, 1: 150, 2: 100}
HOURS = np.arange(24)
MORNING, EVENING = (np.exp(-(((HOURS - hour) / 2.2) ** 2)) for hour in (7.5, 19))
DAYTIME = np.where((HOURS >= 6) & (HOURS <= 22), 0.85, 0.4)

MODEL = """
[JUNCTIONS]
{junctions}
[RESERVOIRS]
works 5
[TANKS]
tower 58 {level:.6f} 0.2 6 30 0
[PIPES]
{pipes}
riser tower N33 300 250 120
[PUMPS]
pump works N00 HEAD pump
[CURVES]
pump 70 {head:.6f}
[EMITTERS]
N12 {leakage:.6f}
N21 {leakage:.6f}
[PATTERNS]
{patterns}
[TIMES]
DURATION 23:00
HYDRAULIC TIMESTEP 1:00
PATTERN TIMESTEP 1:00
[OPTIONS]
UNITS LPS
HEADLOSS H-W
[END]
"""


def network(day, morning, evening, pump, level, leakage, **local) -> str:
    use, roughness = gather("use", local), gather("roughness", local)
    junctions, pipes = [], []
    for (i, j), elevation in np.ndenumerate(ELEVATIONS):
        quarter = 2 * (i // 2) + j // 2
        pattern = "gardens" if quarter == 1 else "homes"
        junctions.append(f"N{i}{j} {elevation} {day * use[quarter] * DEMANDS[i, j]:.6f} {pattern}")
        for k, m in ((i + 1, j), (i, j + 1)):
            if max(k, m) < 4:
                size = DIAMETERS[min(abs(i - j), abs(k - m))]
                ends = f"N{i}{j} N{k}{m}"
                pipes.append(f"P{i}{j}{k}{m} {ends} 500 {size} {roughness[quarter]:.6f}")
    patterns = {
        "homes": DAYTIME + morning * MORNING + 0.5 * evening * EVENING,
        "gardens": DAYTIME + 0.5 * morning * MORNING + evening * EVENING,
    }
    return MODEL.format(
        junctions="\n".join(junctions),
        pipes="\n".join(pipes),
        patterns="\n".join(f"{name} {it:.6f}" for name, row in patterns.items() for it in row),
        level=level,
        head=64 * pump,
        leakage=leakage,
    )


def g(**inputs):
    from epanet import toolkit as en

    lowest, junctions = np.inf, range(1, ELEVATIONS.size + 1)
    # EPANET warns of negative pressures, which the margin reports already.
    with input_file(network(**inputs)) as path, warnings.catch_warnings(action="ignore"):
        project = en.createproject()
        try:
            en.open(project, str(path), os.devnull, "")
            en.openH(project)
            en.initH(project, en.NOSAVE)
            while True:
                en.runH(project)
                lowest = min(lowest, *(en.getnodevalue(project, i, en.PRESSURE) for i in junctions))
                if not en.nextH(project):
                    break
            en.closeH(project)
        finally:
            en.deleteproject(project)
    return lowest - LEAST_PRESSURE


SIMULATOR = Simulator(
    name="town_water",
    field="Water supply",
    solver="EPANET",
    behaviour="The least over 16 places and 24 hours",
    g=g,
    inputs=tr.Inputs(
        {
            "day": tr.Gumbel(mean=1, cov=0.08),
            "morning": tr.LogNormal(mean=0.9, cov=0.2),
            "evening": tr.LogNormal(mean=0.9, cov=0.25),
            "pump": tr.Normal(mean=1, cov=0.04),
            "level": tr.Uniform(lower=2.5, upper=5),
            "leakage": tr.LogNormal(mean=0.4, cov=0.5),
            **numbered("use", 4, tr.LogNormal(mean=1, cov=0.15)),
            **numbered("roughness", 4, tr.LogNormal(mean=105, cov=0.14)),
        }
    ),
)
