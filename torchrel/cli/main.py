"""The command's arguments and exit codes."""

import argparse
from collections.abc import Sequence

from torchrel.records.journal import release


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="torchrel")
    parser.add_argument("--version", action="version", version=f"torchrel {release()}")
    parser.parse_args(argv)
    return 0
