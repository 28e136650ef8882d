"""One run of an FMU through FMPy. The history of each output goes to outputs.json.

    python simulate.py MODEL.fmu STOP_TIME name=value ...

The values are start values of its variables. This imports no torch, and so starts quickly.
"""

import json
import os
import sys
from pathlib import Path

import fmpy


def end(code: int, message: str) -> None:
    """Exit without any clean-up, in which some FMUs crash and would spoil a finished run."""
    sys.stdout.flush()
    print(message, file=sys.stderr, flush=True)
    os._exit(code)


if __name__ == "__main__":
    fmu, stop_time, *assignments = sys.argv[1:]
    values = dict(assignment.rsplit("=", 1) for assignment in assignments)
    # In the temporary directory, each run that is ended would leave a copy of the FMU behind.
    unpacked = fmpy.extract(fmu, Path("fmu").absolute())
    history = fmpy.simulate_fmu(str(unpacked), stop_time=float(stop_time), start_values=values)
    # If the FMU asks to stop early, FMPy returns the history so far as if nothing had happened.
    if (reached := history["time"][-1]) < (1 - 1e-6) * float(stop_time):
        end(1, f"The FMU stopped at t = {reached:g}, before the stop time of {stop_time}.")
    outputs = {name: history[name].tolist() for name in history.dtype.names}
    Path("outputs.json").write_text(json.dumps(outputs))
    end(0, "The outputs are written.")
