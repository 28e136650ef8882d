"""How likely is a concrete footbridge to sag too far? Each evaluation is a CalculiX run.

Needs `ccx` on PATH (Debian and Ubuntu: `apt-get install calculix-ccx`).
`footbridge.toml` is the same study without Python.
`reference.py` gets the same probability from beam theory and quadrature.
"""

from pathlib import Path

import torchrel as tr

ALLOWED_SAG = 0.032  # m: span / 250

inputs = tr.Inputs(
    {
        "E": tr.LogNormal(mean=33e9, cov=0.10),  # Pa
        "depth": tr.LogNormal(mean=0.255, cov=0.03),  # m
        "density": tr.Uniform(lower=2300, upper=2600),  # kg/m³
        "crowd": tr.Gamma(mean=2000, cov=0.5),  # Pa
        "axle": tr.Gumbel(mean=25e3, std=7.5e3),  # N, a service vehicle at midspan
    }
)


def margin(folder: Path) -> float:
    """The last line of beam.dat is the midspan node and its displacements in x, y and z."""
    _node, _x, y, _z = (folder / "beam.dat").read_text().split()[-4:]
    return ALLOWED_SAG - abs(float(y))


def make_solver() -> tr.ExternalSolver:
    return tr.ExternalSolver(
        ["ccx", "-i", "beam"],
        margin,
        templates=[Path(__file__).with_name("beam.inp")],
        env={"OMP_NUM_THREADS": "1"},
        timeout=60,
    )


if __name__ == "__main__":
    result = tr.analyze(make_solver(), inputs, seed=0)
    print(result)
