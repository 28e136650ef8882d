"""`python -m torchrel`."""

from torchrel.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
