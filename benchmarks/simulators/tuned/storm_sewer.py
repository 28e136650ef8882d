"""A storm sewer under the year's worst storm, by the dynamic wave routing of EPA SWMM.

Four catchments drain through five manholes to a river. The sewer fails if more water leaves the
manholes than the kerbs can hold. In most years none does. Units are m, mm, ha and minutes.
"""

import numpy as np

import torchrel as tr
from benchmarks.simulators.simulator import Simulator, gather, input_file, numbered

TOLERATED_VOLUME = 100.0
AREAS = (2.4, 3.1, 1.8, 2.7)
INVERTS = {"J1": 13.2, "J2": 12.3, "J3": 12.6, "J4": 11.4, "J5": 10.7}
# The upper end, lower end, length and diameter of each pipe.
PIPES = (
    ("J1", "J2", 180, 0.5),
    ("J2", "J4", 200, 0.7),
    ("J3", "J4", 190, 0.45),
    ("J4", "J5", 180, 0.9),
    ("J5", "river", 190, 0.9),
)
MINUTES = 90

MODEL = """
[OPTIONS]
FLOW_UNITS CMS
INFILTRATION HORTON
FLOW_ROUTING DYNWAVE
START_DATE 06/01/2020
START_TIME 00:00:00
END_DATE 06/01/2020
END_TIME 01:30:00
WET_STEP 00:01:00
DRY_STEP 00:01:00
REPORT_STEP 00:30:00
ROUTING_STEP 10
VARIABLE_STEP 0
THREADS 1
[RAINGAGES]
gauge VOLUME 0:02 1.0 TIMESERIES storm
[SUBCATCHMENTS]
{catchments}
[SUBAREAS]
{surfaces}
[INFILTRATION]
{soils}
[JUNCTIONS]
{manholes}
[OUTFALLS]
river 10.0 FIXED {stage:.6f} NO
[CONDUITS]
{pipes}
[XSECTIONS]
{sections}
[TIMESERIES]
{storm}
"""


def hyetograph(depth: float, duration: float, peak: float) -> list[str]:
    """The rain of each two minutes, for an intensity that rises and falls linearly."""
    minutes = np.arange(0, MINUTES + 1, 2)
    t = np.minimum(minutes / duration, 1)
    fallen = depth * np.where(t < peak, t**2 / peak, 1 - (1 - t) ** 2 / (1 - peak))
    steps = zip(minutes[:-1], np.diff(fallen), strict=True)
    return [f"storm {start // 60}:{start % 60:02} {rain:.6f}" for start, rain in steps]


def g(rain, duration, peak, infiltration, roughness, river, **local):
    from swmm.toolkit import solver

    paved, silt = gather("paved", local), [0, local["silt2"], 0, local["silt4"], 0]
    lines = {
        "catchments": [
            f"S{i} gauge J{i} {area} {100 * share:.6f} {90 * area} 1.0 0"
            for i, (area, share) in enumerate(zip(AREAS, paved, strict=True), start=1)
        ],
        "surfaces": [f"S{i} 0.014 0.2 1.5 5 25 OUTLET" for i in range(1, 5)],
        "soils": [f"S{i} {5 * infiltration:.6f} {infiltration:.6f} 4 7 0" for i in range(1, 5)],
        "manholes": [f"{name} {invert} 2.2 0 0 0" for name, invert in INVERTS.items()],
        "pipes": [
            f"P{i} {upper} {lower} {length} {roughness:.8f} 0 0 0 0"
            for i, (upper, lower, length, _) in enumerate(PIPES)
        ],
        "sections": [
            f"P{i} FILLED_CIRCULAR {size} {size * silt[i]:.6f} 0 0 1"
            if silt[i]
            else f"P{i} CIRCULAR {size} 0 0 0 1"
            for i, (*_, size) in enumerate(PIPES)
        ],
        "storm": hyetograph(rain, duration, peak),
    }
    text = MODEL.format(stage=10 + river, **{key: "\n".join(it) for key, it in lines.items()})
    with input_file(text) as path:
        try:
            solver.swmm_open(*(str(path.with_suffix(it)) for it in (".inp", ".rpt", ".out")))
            solver.swmm_start(0)
            while solver.swmm_stride(60 * MINUTES):
                pass
            flooded = solver.system_get_routing_totals().flooding
            solver.swmm_end()
        finally:
            solver.swmm_close()
    return TOLERATED_VOLUME - flooded


SIMULATOR = Simulator(
    name="storm_sewer",
    field="Urban drainage",
    solver="SWMM",
    behaviour="The flood volume is exactly 0 for most inputs",
    g=g,
    inputs=tr.Inputs(
        {
            "rain": tr.Gumbel(mean=17, cov=0.3),
            "duration": tr.Uniform(lower=35, upper=75),
            "peak": tr.Beta(mean=0.4, std=0.12),
            "infiltration": tr.LogNormal(mean=10, cov=0.5),
            "roughness": tr.LogNormal(mean=0.014, cov=0.1),
            "river": tr.Gamma(mean=0.6, cov=0.5),
            **numbered("paved", 4, tr.Beta(mean=0.55, std=0.07)),
            "silt2": tr.Beta(mean=0.12, std=0.07),
            "silt4": tr.Beta(mean=0.12, std=0.07),
        }
    ),
)
