"""Autoignition of hydrogen in the mixing duct of a reheat burner, in Cantera.

The duct fails if the mixture ignites before it has left. The reactor is integrated up to a time
limit, which is the delay that is reported if nothing has ignited. Units are K, bar and ms.
"""

from functools import cache

import torchrel as tr
from benchmarks.simulators.simulator import Simulator

TIME_LIMIT = 10.0
# The mixture has ignited once it is this much hotter than at the inlet.
IGNITION_RISE = 100.0
# The reactions to which the delay is most sensitive at high pressure.
REACTIONS = {
    "branching": "H + O2 <=> O + OH",
    "abstraction": "H + H2O2 <=> H2 + HO2",
    "decomposition": "2 OH (+M) <=> H2O2 (+M)",
    "termination": "H + O2 + N2 <=> HO2 + N2",
}


@cache
def mechanism():
    import cantera

    gas = cantera.Solution("h2o2.yaml", transport_model=None)
    equations = gas.reaction_equations()
    return gas, {name: equations.index(equation) for name, equation in REACTIONS.items()}


def g(temperature, pressure, equivalence, steam, residence, **rates):
    import cantera

    gas, index = mechanism()
    for name, factor in rates.items():
        gas.set_multiplier(factor, index[name])
    oxygen = 0.15
    mixture = {"H2": 2 * oxygen * equivalence, "O2": oxygen, "H2O": steam, "N2": 0.85 - steam}
    gas.TPX = temperature, 1e5 * pressure, mixture
    reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    network.rtol, network.atol = 1e-6, 1e-14
    time = 0.0
    while time < TIME_LIMIT and temperature + IGNITION_RISE > reactor.T:
        time = 1e3 * network.step()
    return min(time, TIME_LIMIT) - residence


SIMULATOR = Simulator(
    name="hydrogen_duct",
    field="Combustion",
    solver="Cantera",
    behaviour="A time limit caps the delay, from which an input is subtracted",
    g=g,
    inputs=tr.Inputs(
        {
            "temperature": tr.Normal(mean=1005, std=18),
            "pressure": tr.Normal(mean=18, cov=0.06),
            "equivalence": tr.LogNormal(mean=0.4, cov=0.2),
            "steam": tr.Beta(mean=0.06, std=0.015),
            "residence": tr.LogNormal(mean=2.0, cov=0.2),
            "branching": tr.LogNormal(mean=1, cov=0.1),
            "abstraction": tr.LogNormal(mean=1, cov=0.4),
            "decomposition": tr.LogNormal(mean=1, cov=0.3),
            "termination": tr.LogNormal(mean=1, cov=0.15),
        }
    ),
)
