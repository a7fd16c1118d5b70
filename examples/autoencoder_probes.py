"""Train a small top-k autoencoder on a sentence model's tokens, and probe its latents for a label.

    pip install ".[embeddings]"
    python examples/autoencoder_probes.py sms_spam.tsv.bz2

The file has a line ``label<TAB>text`` for each example. The autoencoder sees no labels, and no held-out text.
"""

import argparse

import numpy as np
import torch
from sentences import default_model, load_model, read_examples
from torch import nn

import torch_sdarl as ts


class TopKAutoencoder(nn.Module):
    def __init__(self, tokens, width, active):
        super().__init__()
        self.active, self.centre = active, nn.Parameter(tokens.mean(0))
        self.decoder = nn.Parameter(nn.functional.normalize(torch.randn(width, tokens.shape[1])))
        self.encoder = nn.Parameter(self.decoder.detach().clone())

    def encode(self, tokens):
        scores = ((tokens - self.centre) @ self.encoder.T).relu()
        values, places = scores.topk(self.active)
        return torch.zeros_like(scores).scatter(1, places, values)

    def forward(self, tokens):
        return self.encode(tokens) @ nn.functional.normalize(self.decoder) + self.centre


def train(tokens, width, active, steps):
    autoencoder = TopKAutoencoder(tokens, width, active)
    optimizer = torch.optim.Adam(autoencoder.parameters(), lr=3e-3)
    for batch in torch.randint(len(tokens), (steps, 256)):
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(autoencoder(tokens[batch]), tokens[batch])
        loss.backward()
        optimizer.step()
    print(f"The autoencoder explains {1 - loss.item() / tokens.var(0).mean():.0%} of the variance.")
    return autoencoder


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file")
    parser.add_argument("--model", default=default_model(), help="a folder or a hub name")
    parser.add_argument("--layer", default="encoder.layer.3")
    parser.add_argument("--width", type=int, default=2048)
    parser.add_argument("--active", type=int, default=16, help="latents for each token")
    parser.add_argument("--steps", type=int, default=500)
    options = parser.parse_args()
    torch.manual_seed(0)
    examples, (model, tokenizer) = read_examples(options.file), load_model(options.model)
    texts, held_out = np.array(list(examples)), np.random.default_rng(0).random(len(examples)) < 0.25
    tokens = ts.collect_activations(model, texts[~held_out], options.layer, tokenizer=tokenizer, pooling=None)
    autoencoder = train(tokens.X, options.width, options.active, options.steps)
    latents = ts.collect_activations(
        model,
        texts,
        options.layer,
        tokenizer=tokenizer,
        y=[*examples.values()],
        encoder=autoencoder,
        pooling="max",
    )
    probes = ts.fit_probes(latents, sparsities=[1, 4, 16], held_out=held_out)
    (latent,) = probes[0][1].features
    print(f"{latents}\n\n{probes}\n\nThe texts that most activate {latent}:")
    for row in latents.top_rows(latent, 3):
        print(f"  {row.value:.2f}  {row.label}: {texts[row.text]}")


if __name__ == "__main__":
    main()
