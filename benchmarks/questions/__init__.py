"""Verdicts, curves, designs and the independent check: problems, references and runners."""
