"""Which neurons of a sentence model carry a label?

    pip install ".[embeddings]"
    python examples/sentence_probes.py messages.tsv --model sentence-transformers/all-MiniLM-L6-v2

The file has a line ``label<TAB>text`` for each example, and may be compressed (.bz2, .gz). The model is a
folder or a hub name. The script collects the model's MLP neurons, averaged over each text's tokens, and
compares best-subset probes with the mean-difference rules on held-out texts, over several random splits.
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
from sentences import default_model, load_model, read_examples

import torch_sdarl as ts

RULES = ("mean_difference", "standardized_mean_difference")


def one_against_the_rest(y):
    """Return a binary label for each class; of two classes, for the rarer alone."""
    classes = [name for name, _ in Counter(y.tolist()).most_common()]
    return {name: y == name for name in (classes[1:] if len(classes) == 2 else classes)}


def print_summary(runs):
    """Print each metric's mean over the splits, and how often our log loss was below both rules'."""
    print("| label | k | method | accuracy | F1 | AUC | log loss | splits won |\n|" + "---|" * 8)
    for records in zip(*(run.scores for run in runs), strict=True):
        label, size, method = records[0].label, records[0].sparsity, records[0].method
        cells = [label, str(size), method]
        for metric in ("accuracy", "f1", "auc", "log_loss"):
            values = [value for record in records if (value := getattr(record, metric)) is not None]
            cells.append(f"{np.mean(values):.3f}" if values else "-")
        rivals = [min(run.score(label, size, rule).log_loss for rule in RULES) for run in runs]
        won = sum(ours.log_loss < theirs for ours, theirs in zip(records, rivals, strict=True))
        print("|", " | ".join([*cells, f"{won} of {len(runs)}" if method == "sdarl" else ""]), "|")


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path, help="lines of label<TAB>text")
    parser.add_argument("--model", default=default_model(), help="a folder or a hub name")
    parser.add_argument(
        "--layers", nargs="+", default=["encoder.layer.*.intermediate"], help="names or patterns"
    )
    parser.add_argument("--sparsities", nargs="+", type=int, default=[1, 2, 4, 8, 16])
    parser.add_argument("--splits", type=int, default=10, help="random splits, each holding out a fifth")
    parser.add_argument("--max-length", type=int, default=256, help="tokens kept of each text")
    options = parser.parse_args(arguments)
    if options.splits < 1:
        parser.error("--splits must be at least 1")
    try:
        examples, (model, tokenizer) = (
            read_examples(options.file),
            load_model(options.model, options.max_length),
        )
        neurons = ts.collect_activations(
            model, examples, options.layers, tokenizer=tokenizer, y=[*examples.values()]
        )
        print(neurons)
        Y = one_against_the_rest(neurons.y)
        runs = [
            ts.fit_probes(neurons, Y, options.sparsities, held_out=0.2, seed=seed)
            for seed in range(options.splits)
        ]
    except (ImportError, OSError, ValueError) as error:
        parser.exit(2, f"error: {error}\n")
    print(f"\nThe first split:\n{runs[0]}\n\nMeans over {len(runs)} splits:")
    print_summary(runs)
    return runs


if __name__ == "__main__":
    main()
