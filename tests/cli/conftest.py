import json
from typing import NamedTuple

import pytest

from torch_sdarl.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def error(self):
        """The one message of a refusal."""
        assert (self.status, self.out, self.err.count("\n")) == (2, "", 1), self
        return self.err


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the program in an empty folder; words in a string are split, and paths are kept whole."""
    monkeypatch.chdir(tmp_path)

    def call(*parts):
        words = [word for part in parts for word in (part.split() if isinstance(part, str) else [str(part)])]
        return Outcome(main(words), *capsys.readouterr())

    return call
