"""How likely is a braking vehicle to overrun the road ahead? Its model is an FMU.

Needs `pip install fmpy pythonfmu`, the second only to build the FMU from `braking.py`. Each run
has a process of its own, so that a hang or a crash of the FMU costs that run alone.
"""

import json
import subprocess
import sys
from pathlib import Path

import torchrel as tr

HERE = Path(__file__).parent
CLEAR_ROAD, STOP_TIME = 60, 30  # m, s

inputs = tr.Inputs(
    {"speed": tr.LogNormal(mean=20, cov=0.1), "friction": tr.LogNormal(mean=0.7, cov=0.12)},
    units={"speed": "m/s"},
)


def margin(folder: Path) -> float:
    return CLEAR_ROAD - max(json.loads((folder / "outputs.json").read_text())["distance"])


def make_solver(fmu: Path, timeout: float = 60) -> tr.ExternalSolver:
    start_values = [f"{name}=<<{name}>>" for name in inputs.names]
    command = [sys.executable, HERE / "simulate.py", fmu, str(STOP_TIME), *start_values]
    return tr.ExternalSolver(command, margin, timeout=timeout)


def build(script: Path) -> Path:
    """Build Braking.fmu in the current folder, from the class `Braking` in `script`."""
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", script], check=True)
    return Path("Braking.fmu")


if __name__ == "__main__":
    result = tr.analyze(make_solver(build(HERE / "braking.py")), inputs, seed=0)
    print(result)
