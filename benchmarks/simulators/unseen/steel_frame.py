"""A two-storey steel sway frame under floor loads and wind, in OpenSees.

The members have fibre sections and second-order geometry, and the loads are applied in steps. The
frame fails if it sways too far. If it collapses, a step finds no equilibrium and the run raises.
Units are kN and m.
"""

import torchrel as tr
from benchmarks.simulators.simulator import NotConverged, Simulator, gather, numbered, opensees

SPAN, HEIGHT = 7.0, 4.0
SWAY_LIMIT = 2 * HEIGHT / 50
# The depth, web thickness, flange width and flange thickness of HEB 220 and IPE 400.
COLUMN, BEAM = (0.22, 0.0095, 0.22, 0.016), (0.4, 0.0086, 0.18, 0.0135)
LOAD_STEPS = 8


def g(dead, floor, roof, wind, modulus, lean, footing, **steel):
    ops = opensees()
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    # A node's tens are its level, and its units are 1 on the left, 2 at midspan and 3 on the right.
    for node in (1, 3, 11, 12, 13, 21, 22, 23):
        level, place = divmod(node, 10)
        ops.node(node, SPAN * (place - 1) / 2 + lean * HEIGHT * level, HEIGHT * level)
    ops.uniaxialMaterial("Elastic", 99, footing)
    for node in (1, 3):
        ops.node(100 + node, *ops.nodeCoord(node))
        ops.fix(100 + node, 1, 1, 1)
        ops.fix(node, 1, 1, 0)
        ops.element("zeroLength", 100 + node, 100 + node, node, "-mat", 99, "-dir", 3)
    strengths = [*gather("column", steel), *gather("beam", steel)]
    for tag, (strength, shape) in enumerate(
        zip(strengths, [COLUMN, COLUMN, BEAM, BEAM], strict=True), start=1
    ):
        ops.uniaxialMaterial("Steel01", tag, 1e3 * strength, 1e6 * modulus, 0.002)
        ops.section("WFSection2d", tag, tag, *shape, 6, 1)
        ops.beamIntegration("Lobatto", tag, tag, 4)
    ops.geomTransf("PDelta", 1)
    members = [(1, 11, 1), (11, 21, 1), (3, 13, 2), (13, 23, 2)]
    members += [(11, 12, 3), (12, 13, 3), (21, 22, 4), (22, 23, 4)]
    for tag, (start, end, section) in enumerate(members, start=1):
        ops.element("forceBeamColumn", tag, start, end, 1, section)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    for level, weight, push in ((10, dead + floor, wind), (20, 0.7 * dead + roof, 0.6 * wind)):
        # The columns also carry the floor of the bays beside the frame.
        ops.load(level + 1, push, -weight, 0.0)
        ops.load(level + 2, 0.0, -weight / 2, 0.0)
        ops.load(level + 3, 0.0, -weight, 0.0)
    ops.constraints("Plain")
    ops.numberer("RCM")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-7, 15)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 1 / LOAD_STEPS)
    ops.analysis("Static")
    if ops.analyze(LOAD_STEPS):
        raise NotConverged(f"OpenSees found no equilibrium above {ops.getTime():.0%} of the load.")
    return SWAY_LIMIT - abs(ops.nodeDisp(21, 1))


SIMULATOR = Simulator(
    name="steel_frame",
    field="Structural engineering",
    solver="OpenSees",
    behaviour="Raises when the frame collapses",
    g=g,
    inputs=tr.Inputs(
        {
            "dead": tr.Normal(mean=260, cov=0.1),
            "floor": tr.Gumbel(mean=150, cov=0.35),
            "roof": tr.Gumbel(mean=80, cov=0.4),
            "wind": tr.Gumbel(mean=32, cov=0.33),
            "modulus": tr.LogNormal(mean=205, cov=0.03),
            "lean": tr.Normal(mean=0, std=0.002),
            "footing": tr.LogNormal(mean=25e3, cov=0.4),
            **numbered("column", 2, tr.LogNormal(mean=300, cov=0.07)),
            **numbered("beam", 2, tr.LogNormal(mean=300, cov=0.07)),
        }
    ),
    options={"on_error": "failure"},
)
