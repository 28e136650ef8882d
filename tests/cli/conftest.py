from pathlib import Path
from typing import NamedTuple

import pytest

from torchrel.cli.main import main


class Ended(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def said(self):
        """Both streams, whatever their line breaks."""
        return " ".join((self.out + " " + self.err).split())


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in a folder that has an inputs.csv."""
    monkeypatch.chdir(tmp_path)
    Path("inputs.csv").write_text(
        "Name;Distribution;Mean;Std\nR;normal;300;30\nS;normal;180,5;40\nγ;constant;1,1;\n",
        encoding="utf-8",
    )

    def cli(line, expect=0):
        ended = Ended(main(line.split()), *capsys.readouterr())
        assert ended.code == expect, ended.said
        return ended

    return cli
