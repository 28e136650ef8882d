"""The command `torchrel`."""
