"""Models in third-party solvers, with reference failure probabilities.

    simulator = simulators.get("storm_sewer")
    result = tr.analyze(simulator.g, simulator.inputs, **simulator.options)
    error = result.pf / simulator.pf - 1

Only a call of `g` needs the solver, which the extra `simulators` installs.
"""

from functools import cache
from importlib import import_module

from benchmarks.simulators.simulator import Simulator

__all__ = ["GROUPS", "Simulator", "get", "names"]

# Each model is the module of its name in its group's package. The unseen ones are kept out of
# tuning, so they run only where they are named.
GROUPS = {
    "tuned": (
        *("pulse_building", "storm_sewer", "hydrogen_duct"),
        *("moored_barge", "rural_grid", "town_water"),
    ),
    "unseen": ("active_filter", "steel_frame", "lunar_lander", "solar_relay"),
}


def names(group: str | None = None) -> list[str]:
    """The models of one group, or of both."""
    return [name for each in ([group] if group else GROUPS) for name in GROUPS[each]]


@cache
def get(name: str) -> Simulator:
    for group, members in GROUPS.items():
        if name in members:
            return import_module(f"{__name__}.{group}.{name}").SIMULATOR
    raise ValueError(f"Unknown simulator {name!r}. Choose one of: {', '.join(names())}.")
