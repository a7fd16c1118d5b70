"""Every snippet in the manual runs, and so do the examples."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

from tests.reference import draw
from torch_sdarl.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if blocks(page, "python")])
def test_python_snippets(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = {"__name__": "snippet"}
    for block in blocks(PAGES[name], "python"):
        exec(compile(block, name, "exec"), namespace)
    assert "ts" in namespace


@pytest.mark.parametrize("name", ["README.md", "command-line.md"])
def test_command_line_snippets(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    X, y, _ = draw("logistic", p=20)
    for file in ("train.csv", "test.csv", "new.csv"):
        pd.DataFrame(X).add_prefix("f").assign(id=range(200), outcome=y).to_csv(file, index=False)
    np.save("embeddings.npy", X)
    np.save("labels.npy", y)
    Path("run.toml").write_text("".join(blocks(PAGES[name], "toml")))
    commands = re.findall(r"torch-sdarl ((?:fit|predict) .*)", "".join(blocks(PAGES[name], "sh")))
    assert commands
    assert [main(shlex.split(command)) for command in commands] == [0] * len(commands)


def test_links_lead_somewhere():
    for page in PAGES.values():
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def script(path, monkeypatch, *arguments):
    monkeypatch.syspath_prepend((ROOT / path).parent)
    monkeypatch.setattr(sys, "argv", [path, *map(str, arguments)])
    runpy.run_path(str(ROOT / path), run_name="__main__")


def test_the_network_head_example(monkeypatch, capsys):
    script("examples/network_head.py", monkeypatch)
    assert "SDARL" in capsys.readouterr().out


def test_the_papers_experiments_run_and_resume(tmp_path, monkeypatch):
    def records():
        script("examples/paper/run.py", monkeypatch, "--quick", "--peer-draws=0", "--out", tmp_path)
        return [line for file in tmp_path.glob("quick/*.jsonl") for line in file.read_text().split("\n")[:-1]]

    monkeypatch.delenv("TORCH_SDARL_DATA", raising=False)
    first = records()
    assert len(list(tmp_path.glob("quick/figure*.png"))) == 12
    assert "| 0.2 | SDARL | 1 |" in (tmp_path / "quick" / "table2.md").read_text()
    (file,) = tmp_path.glob("quick/*.jsonl")
    file.write_text(file.read_text()[:-20])
    second = records()
    assert len(second) == len(first)
    assert len(set(second) - set(first)) == 1
