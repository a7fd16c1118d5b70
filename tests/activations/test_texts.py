"""Padding, tokens, inputs and encoders, on real transformers models."""

import numpy as np
import pytest
import torch
from scipy import sparse
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_sdarl as ts
from tests.activations.models import LAYERS, TEXTS, WORDS, batch, tiny, tokenizer
from tests.activations.test_collect import REFERENCE

LAYER, COUNTS = LAYERS["gpt2"], [len(text.split()) for text in TEXTS]


def alone(model, layer):
    """Return each text's (tokens, features), from a plain hook and no padding."""
    seen, module = [], model.get_submodule(layer.removesuffix(":input"))

    def keep(_, inputs, output):
        seen.append((inputs[0] if layer.endswith(":input") else output).flatten(0, -2))

    with module.register_forward_hook(keep), torch.no_grad():
        for text in TEXTS:
            model(batch([text])["input_ids"])
    return seen


def pooled(tokens, pooling):
    return (
        torch.cat(tokens) if pooling is None else torch.stack([REFERENCE[pooling](each) for each in tokens])
    )


@pytest.mark.parametrize("pooling", [*REFERENCE, None])
@pytest.mark.parametrize("kind", LAYERS)
def test_either_padding_gives_the_features_of_the_text_alone(kind, pooling):
    model = tiny(kind)
    expected = pooled(alone(model, LAYERS[kind]), pooling)
    for side in ("left", "right"):
        loader = [batch(TEXTS[:3], side), batch(TEXTS[3:], side)]
        torch.testing.assert_close(
            ts.collect_activations(model, loader, LAYERS[kind], pooling=pooling).X, expected
        )


def test_left_padding_under_a_forward_and_a_pooling_of_ones_own(gpt2):
    expected, left = pooled(alone(gpt2, LAYER), "last"), batch(side="left")
    found = ts.collect_activations(gpt2, [left], LAYER, pooling=lambda values, mask: values[:, -1])
    torch.testing.assert_close(found.X, expected)
    keywords = {"mask": lambda ids: ids != 0, "forward": gpt2, "pooling": "last"}
    torch.testing.assert_close(
        ts.collect_activations(gpt2, [left["input_ids"]], LAYER, **keywords).X, expected
    )


def test_a_mask_that_chooses_a_span_keeps_the_context(gpt2):
    ids, span = batch(TEXTS[:1])["input_ids"], torch.tensor([[0, 0, 0, 1, 1, 1]])
    found = ts.collect_activations(gpt2, [{"input_ids": ids, "span": span}], LAYER, mask="span", pooling=None)
    torch.testing.assert_close(found.X, alone(gpt2, LAYER)[0][3:])
    assert found.position.tolist() == [3, 4, 5]


def test_a_model_of_one_length_keeps_its_padding():
    model = nn.Sequential(nn.Embedding(len(WORDS), 2), nn.Flatten(), nn.Linear(12, 3))
    ids = batch(side="left")["input_ids"]
    torch.testing.assert_close(
        ts.collect_activations(model, [ids], "2", mask=lambda ids: ids != 0).X, model(ids)
    )


def test_texts_go_in_with_a_tokenizer_that_cannot_pad(gpt2):
    found = ts.collect_activations(gpt2, TEXTS, LAYER, tokenizer=tokenizer(), y=list("abcde"), batch_size=2)
    torch.testing.assert_close(found.X, pooled(alone(gpt2, LAYER), "mean"))
    assert found.y.tolist() == list("abcde")


@pytest.mark.parametrize(
    "loader", [TEXTS, [TEXTS], [(TEXTS, torch.arange(5))], [{"input_ids": TEXTS}], "a cat"]
)
def test_raw_strings_name_the_tokenizer(gpt2, loader):
    with pytest.raises((ValueError, TypeError), match="tokenizer"):
        ts.collect_activations(gpt2, loader, LAYER)


@pytest.mark.parametrize("side", ["left", "right"])
def test_token_rows_know_their_text_position_and_label(gpt2, side):
    tokens = batch(side=side)
    labels = tokens["input_ids"].masked_fill(tokens["input_ids"] == WORDS.index("the"), -100)
    found = ts.collect_activations(gpt2, [{**tokens, "labels": labels}] * 2, LAYER, pooling=None)
    words = [
        (t, j, word)
        for t, text in enumerate(TEXTS * 2)
        for j, word in enumerate(text.split())
        if word != "the"
    ]
    assert list(zip(found.text, found.position, np.array(WORDS)[found.y], strict=True)) == words
    each = alone(gpt2, LAYER) * 2
    torch.testing.assert_close(found.X, torch.stack([each[text][place] for text, place, _ in words]))


def test_labels_for_each_text_or_in_a_list_for_each(gpt2):
    def collect(y):
        return ts.collect_activations(
            gpt2, TEXTS, LAYER, tokenizer=tokenizer(), y=y, pooling=None, batch_size=2
        )

    assert collect(range(5)).y.tolist() == np.repeat(range(5), COUNTS).tolist()
    assert collect([text.split() for text in TEXTS]).y.tolist() == " ".join(TEXTS).split()
    for y, message in (
        ([[0] * count for count in (6, 1, 4, 3, 5)], "text 2 has 4 labels and 5 tokens"),
        (np.zeros((5, 3)), "do not match the tokens"),
        (range(4), "y has 4 labels, but there are more"),
        (range(6), "y has 6 labels, but there are 5"),
    ):
        with pytest.raises(ValueError, match=message):
            collect(y)


class TopK(nn.Module):
    def __init__(self, features, width, active, layout=torch.strided):
        super().__init__()
        self.linear, self.drop, self.active, self.layout = (
            nn.Linear(features, width),
            nn.Dropout(),
            active,
            layout,
        )

    def encode(self, x):
        scores = self.drop(self.linear(x))
        places = scores.abs().topk(self.active).indices
        latents = torch.zeros_like(scores).scatter(-1, places, scores.gather(-1, places))
        return latents if self.layout == torch.strided else latents.to_sparse()


@pytest.mark.parametrize("pooling", [*REFERENCE, None])
@pytest.mark.parametrize(
    ("active", "layout"), [(4, torch.strided), (4, torch.sparse_coo), (90, torch.strided)]
)
def test_an_encoder_comes_before_pooling_and_sparse_stays_sparse(gpt2, pooling, active, layout):
    encoder = TopK(64, 100, active, layout)
    found = ts.collect_activations(gpt2, [batch(side="left")], LAYER, encoder=encoder, pooling=pooling)
    assert encoder.training
    expected = pooled([encoder.eval().encode(each).to_dense() for each in alone(gpt2, LAYER)], pooling)
    assert found.X.layout == (torch.sparse_csr if active == 4 else torch.strided)
    torch.testing.assert_close(found.X.to_dense(), expected)


def test_sparse_rows_are_never_dense_in_memory_or_on_disk(tmp_path):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and result.layout == torch.strided:
                self.size = max(self.size, result.numel())
            return result

    model, ids, path = (
        nn.Sequential(nn.Embedding(50, 2)),
        torch.randint(50, (600, 2)),
        tmp_path / "latents.npz",
    )
    with Largest() as largest:
        found = ts.collect_activations(
            model, [(ids, ids[:, 0] % 2)], "0", encoder=TopK(2, 2**15, 5), path=path
        )
    assert largest.size <= 2**23 < 600 * 2**15
    assert path.stat().st_size < 600 * 10 * 8 + 5000
    loaded = ts.Activations.load(path)
    assert torch.equal(loaded.X.values(), found.X.values())
    assert sparse.load_npz(path).nnz == len(found.X.values())
    assert (
        ts.fit(loaded, loss="logistic", sparsity=2).features
        == ts.fit(found, loss="logistic", sparsity=2).features
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"encoder": lambda x: x.topk(2)}, "top-k values and indices"),
        ({"encoder": nn.Linear(3, 2)}, "encoder failed on tokens of shape"),
        ({"encoder": {"h.0.mlp.act": torch.relu}}, "not among layers; the nearest are 'h.1.mlp.act'"),
        ({"encoder": lambda x: x + torch.inf, "sparse": True}, r"h.1.mlp.act\[0\] is inf for example 0"),
        ({"sparse": True, "path": "x.npy"}, "must end in .npz"),
        ({"pooling": "tokens"}, "pass None"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(gpt2, keywords, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        ts.collect_activations(gpt2, [batch()], LAYER, **keywords)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore")
def test_transformer_lens_by_its_hook_names():
    lens = pytest.importorskip("transformer_lens")
    config = {"n_layers": 2, "d_model": 16, "n_ctx": 16, "d_head": 8, "d_vocab": len(WORDS), "act_fn": "gelu"}
    build = lens.HookedTransformer if "HookedTransformer" in dir(lens) else lens.TransformerBridge.boot_native
    model, names = build(config), ["blocks.1.mlp.hook_post", "blocks.0.attn.hook_z"]
    caches = [model.run_with_cache(batch([text])["input_ids"])[1] for text in TEXTS]
    expected = [torch.cat([cache[name][0].flatten(1) for name in names], 1) for cache in caches]
    torch.testing.assert_close(
        ts.collect_activations(model, [batch(side="left")], names).X, pooled(expected, "mean")
    )
    with pytest.raises(ValueError, match=r"nearest are 'blocks\.\d\.hook_resid_post'"):
        ts.collect_activations(model, [batch()], "resid_post")
    with pytest.raises(ValueError, match="tokenizer"):
        ts.collect_activations(model, [TEXTS], names)
