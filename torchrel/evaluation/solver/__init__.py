"""An external program as a limit state: its input files, its processes and its outputs."""
