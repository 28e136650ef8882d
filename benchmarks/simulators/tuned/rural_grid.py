"""Voltage collapse of a long, compensated 110 kV network at the winter peak, in Power Grid Model.

The network fails if a substation's voltage falls to the setting of its undervoltage relay. Where
the lines cannot carry the load at any voltage, the power flow diverges and the solver raises.
"""

import numpy as np

import torchrel as tr
from benchmarks.simulators.simulator import Simulator, gather, numbered

VOLTAGE = 110e3
RELAY_SETTING = 0.7
# The two ends of each line and its length in km. Node 0 is the feed from the transmission grid.
LINES = np.array(
    [
        *([0, 1, 40], [0, 2, 55], [1, 3, 45], [2, 4, 40], [3, 4, 35]),
        *([3, 5, 40], [4, 6, 45], [5, 6, 50], [5, 7, 30], [6, 8, 35]),
    ]
)
# Megawatts and megavars at nodes 1 to 8.
LOADS = np.array([17.0, 15.0, 14.0, 16.0, 12.0, 13.0, 10.0, 9.0])
CAPACITORS = np.array([0.0, 0.0, 10.0, 10.0, 12.0, 12.0, 8.0, 8.0])
WIND_FARM_NODE, WIND_FARM_MEGAWATTS = 7, 15.0


def g(demand, reactive_share, feed_voltage, fault_level, resistance, capacitors, wind, **local):
    import power_grid_model as pgm

    components, nodes = {}, np.arange(len(LOADS) + 1)

    def add(kind: str, count: int, **columns) -> None:
        rows = pgm.initialize_array("input", kind, count)
        rows["id"] = 100 * len(components) + np.arange(count)
        for name, values in columns.items():
            rows[name] = values
        components[kind] = rows

    start, end, km = LINES.T
    ends = {"from_node": start, "to_node": end, "from_status": 1, "to_status": 1}
    power = 1e6 * demand * LOADS * gather("load", local)
    each = {"count": len(LOADS), "node": nodes[1:], "status": 1}
    constant_power = pgm.LoadGenType.const_power
    generated = {"p_specified": 1e6 * WIND_FARM_MEGAWATTS * wind, "q_specified": 0}
    add("node", len(nodes), u_rated=VOLTAGE)
    add("line", len(km), **ends, r1=resistance * km, x1=0.4 * km, c1=9e-9 * km, tan1=0)
    add("source", 1, node=0, status=1, u_ref=feed_voltage, sk=1e6 * fault_level)
    add(
        "sym_load",
        **each,
        type=constant_power,
        p_specified=power,
        q_specified=reactive_share * power,
    )
    add("shunt", **each, g1=0, b1=1e6 * capacitors * CAPACITORS / VOLTAGE**2)
    add("sym_gen", 1, node=WIND_FARM_NODE, status=1, type=constant_power, **generated)
    flow = pgm.PowerGridModel(components).calculate_power_flow()
    return flow["node"]["u_pu"].min() - RELAY_SETTING


SIMULATOR = Simulator(
    name="rural_grid",
    field="Power systems",
    solver="Power Grid Model",
    behaviour="Raises when the lines cannot carry the load",
    g=g,
    inputs=tr.Inputs(
        {
            "demand": tr.Gumbel(mean=1, cov=0.07),
            "reactive_share": tr.Normal(mean=0.3, std=0.04),
            "feed_voltage": tr.Normal(mean=1.02, std=0.012),
            "fault_level": tr.LogNormal(mean=1500, cov=0.2),
            "resistance": tr.Normal(mean=0.13, cov=0.05),
            "capacitors": tr.Beta(mean=0.92, std=0.05),
            "wind": tr.Beta(mean=0.35, std=0.25),
            **numbered("load", 8, tr.LogNormal(mean=1, cov=0.12)),
        }
    ),
    options={"on_error": "failure"},
)
