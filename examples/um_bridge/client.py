"""One run of a UM-Bridge model that takes one vector. Its output vectors go to outputs.json.

    python client.py MODEL 1.5,2.5 URL             asks a server that is running
    python client.py MODEL 1.5,2.5 COMMAND ...     starts a server for this run alone

The command gets its port in $PORT. Nothing here has a time limit: `ExternalSolver` sets one, and
ends this process with any server that it started. It imports no torch, and so starts quickly.
"""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import umbridge

LOOPBACK = "127.0.0.1"


@contextmanager
def served(server: list[str]) -> Iterator[str]:
    """Yield the URL of the `server`. If that is a command, it runs for as long as the block."""
    if server[0].startswith(("http://", "https://")):
        yield server[0]
        return
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    # A proxy that is set for the network cannot reach this machine's loopback.
    os.environ["no_proxy"] = LOOPBACK
    process = subprocess.Popen(server, env=os.environ | {"PORT": str(port)})
    try:
        while not is_listening(port):
            if process.poll() is not None:
                sys.exit(f"The server exited with code {process.returncode} before it listened.")
            time.sleep(0.05)
        yield f"http://{LOOPBACK}:{port}"
    finally:
        process.terminate()
        # A server that is slow to end must not cost the run. `ExternalSolver` then ends it.
        with suppress(subprocess.TimeoutExpired):
            process.wait(5)


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


if __name__ == "__main__":
    name, point, *server = sys.argv[1:]
    with served(server) as url:
        outputs = umbridge.HTTPModel(url, name)([[float(value) for value in point.split(",")]])
    Path("outputs.json").write_text(json.dumps(outputs))
