"""How likely is a cantilever to deflect too far? Its model is behind UM-Bridge.

Needs `pip install umbridge`. Each run starts `server.py` afresh, so that a hang or a crash of the
model costs that run alone. To use a server that is running, give its URL as the argument.
"""

import json
import sys
from pathlib import Path

import torchrel as tr

HERE = Path(__file__).parent
ALLOWED_DEFLECTION = 0.02  # m

inputs = tr.Inputs(
    {"E": tr.LogNormal(mean=210e9, cov=0.05), "F": tr.LogNormal(mean=5e3, cov=0.2)},
    units={"E": "Pa", "F": "N"},
)


def margin(folder: Path) -> float:
    [[deflection]] = json.loads((folder / "outputs.json").read_text())
    return ALLOWED_DEFLECTION - deflection


def make_solver(server: list[str | Path], timeout: float = 60) -> tr.ExternalSolver:
    """`server` is the command that starts the server, or a list of just its URL."""
    command = [sys.executable, HERE / "client.py", "cantilever", "<<E>>,<<F>>", *server]
    return tr.ExternalSolver(command, margin, timeout=timeout)


if __name__ == "__main__":
    solver = make_solver(sys.argv[1:] or [sys.executable, HERE / "server.py"])
    result = tr.analyze(solver, inputs, seed=0)
    print(result)
