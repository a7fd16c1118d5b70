"""From texts to a head that reads a few neurons for each class.

    pip install ".[embeddings]"
    python examples/class_head.py banking77.train.csv.bz2 banking77.test.csv.bz2

The files have a text and its class on each line, as those of Banking77 (Casanueva and others, 2020) do.
"""

import argparse

from sentences import default_model, load_model, read_examples

import torch_sdarl as ts


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("train")
    parser.add_argument("test")
    parser.add_argument("--model", default=default_model(), help="a folder or a hub name")
    parser.add_argument("--layer", default="encoder.layer.5.intermediate")
    parser.add_argument("--sparsity", type=int, default=5, help="neurons for each class")
    options = parser.parse_args()
    model, tokenizer = load_model(options.model)
    texts = read_examples(options.train), read_examples(options.test)
    train, test = (
        ts.collect_activations(model, each, options.layer, tokenizer=tokenizer, y=[*each.values()])
        for each in texts
    )
    # Balanced weights, since every intent matters alike, however often it was written down.
    head = ts.fit(
        train,
        loss="multinomial",
        sparsity=options.sparsity,
        per_output=True,
        l2=1e-3,
        class_weight="balanced",
    )
    print(f"{head}\n\nTest accuracy: {(head.predict(test) == test.y).mean():.3f}")
    label, neurons = next(iter(head.features_by_output.items()))
    neuron = next(iter(neurons))
    print(f"\nThe texts that most activate {neuron}, the strongest neuron of {label}:")
    for row in test.top_rows(neuron, 3):
        print(f"  {row.value:.2f}  {list(texts[1])[row.text]}")


if __name__ == "__main__":
    main()
