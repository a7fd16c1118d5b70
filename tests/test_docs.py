"""Every snippet in the manual runs, and so do the examples."""

import re
import runpy
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch

from tests.activations.models import WORDS, tiny, tokenizer
from tests.reference import draw
from torch_sdarl.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.fixture
def sentence_model(tmp_path):
    """A folder where the manual expects a model from the hub."""
    folder = tmp_path / "sentence-transformers" / "all-MiniLM-L6-v2"
    torch.manual_seed(0)
    for part in (tiny("bert"), tokenizer()):
        part.save_pretrained(folder)
    return folder


def with_snippets():
    # torch's ONNX exporters warn of their own internals, differently in each version.
    quiet = {"using-a-model.md": [pytest.mark.filterwarnings("ignore")]}
    return [
        pytest.param(name, marks=quiet.get(name, ()))
        for name, page in PAGES.items()
        if blocks(page, "python")
    ]


@pytest.mark.parametrize("name", with_snippets())
def test_python_snippets(name, sentence_model, tmp_path, monkeypatch):
    texts = [f"{start} {end}" for start in WORDS[2:] for end in WORDS[2:]]
    pd.DataFrame({"text": texts, "label": [text < "dog" for text in texts]}).to_csv(tmp_path / "messages.csv")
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
    commands = re.findall(
        r"torch-sdarl ((?:fit|predict|infer|certify) .*)", "".join(blocks(PAGES[name], "sh"))
    )
    assert commands
    assert [main(shlex.split(command)) for command in commands] == [0] * len(commands)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES.values():
        for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {file}#{anchor}"


def test_the_reference_is_current():
    """If this fails, run python docs/make_reference.py."""
    made = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["page"]()
    assert PAGES["reference.md"].read_text(encoding="utf-8") == made


def script(path, monkeypatch, *arguments):
    monkeypatch.syspath_prepend((ROOT / path).parent)
    monkeypatch.setattr(sys, "argv", [path, *map(str, arguments)])
    runpy.run_path(str(ROOT / path), run_name="__main__")


def test_the_network_head_example(monkeypatch, capsys):
    script("examples/network_head.py", monkeypatch)
    assert "SDARL" in capsys.readouterr().out


def test_the_image_example(monkeypatch, capsys):
    def read_images(part, count):
        classes = np.arange(count) % 3
        return [torch.randn(count, 3, 4, 4) + torch.eye(3)[classes][..., None, None]], classes

    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Conv2d(3, 12, 1))
    fashion = SimpleNamespace(CLASSES=list("abc"), read_images=read_images, load_network=lambda: network)
    monkeypatch.setitem(sys.modules, "fashion", fashion)
    script("examples/image_head.py", monkeypatch, "--layers=0", "--images=200", "--sparsity=2")
    accuracy = re.search(r"(?m)^accuracy +(\S+)", capsys.readouterr().out)[1]
    assert float(accuracy) > 0.9


def test_the_text_examples(sentence_model, tmp_path, monkeypatch, capsys):
    texts = [f"{start} {end}" for start in WORDS[2:] for end in WORDS[2:]]
    file = tmp_path / "texts.tsv"
    file.write_text("".join(f"{text < 'dog'}\t{text}\n" for text in texts))
    common = "--model", sentence_model, "--layer", "encoder.layer.1.intermediate"
    script("examples/class_head.py", monkeypatch, file, file, *common)
    assert "5 for each of 2 outputs" in capsys.readouterr().out
    script(
        "examples/autoencoder_probes.py", monkeypatch, file, *common, "--width=256", "--active=8", "--steps=5"
    )
    assert "Activations(sparse X (100, 256)" in capsys.readouterr().out


@pytest.mark.slow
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
