"""How far the model runs, how it is called, and where the labels go."""

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

import torch_sdarl as ts
from tests.activations.models import TEXTS, WORDS, batch, tokenizer


def test_later_layers_see_one_example_in_all(gpt2):
    sizes = {0: [], 1: []}
    for number, seen in sizes.items():
        gpt2.h[number].register_forward_pre_hook(lambda _, inputs, seen=seen: seen.append(len(inputs[0])))
    ts.collect_activations(gpt2, [batch(side="left")] * 4, "h.0")
    assert sizes[1] == [1]
    # The survey takes one example, two, and one shorter; the check of the padding takes one more.
    assert sizes[0] == [1, 2, 1, 5, 1, 5, 5, 5]


def test_a_layer_that_runs_again_much_later_is_refused():
    class Twins(nn.Module):
        def __init__(self):
            super().__init__()
            self.tower = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3))

        def forward(self, x):
            return self.tower(x) + self.tower(-x)

    with pytest.raises(ValueError, match="called twice"):
        ts.collect_activations(Twins(), [torch.randn(4, 3)], "tower.0")


def test_an_encoder_runs_from_texts_alone():
    config = transformers.T5Config(
        vocab_size=len(WORDS), d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2
    )
    model = transformers.T5Model(config).eval()
    found = ts.collect_activations(model, TEXTS, "encoder.final_layer_norm", tokenizer=tokenizer())
    wanted = [model.encoder(batch([text])["input_ids"]).last_hidden_state[0].mean(0) for text in TEXTS]
    torch.testing.assert_close(found.X, torch.stack(wanted).detach())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("in_place", [False, True])
def test_a_compiled_model_that_has_run(in_place):
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.a = nn.Linear(4, 5)

        def forward(self, x):
            return self.a(x).relu()

    graphs = []
    model, x = Net().eval(), torch.randn(6, 4)
    backend = {"backend": lambda graph, _: graphs.append(graph) or graph.forward}
    torch.compiler.reset()
    compiled = (model.compile(**backend) or model) if in_place else torch.compile(model, **backend)
    with torch.no_grad():
        compiled(x)
        for name in ["a"] if in_place else ["a", "_orig_mod.a"]:
            torch.testing.assert_close(ts.collect_activations(compiled, [x], name).X, model.a(x))
        compiled(x)
    assert len(graphs) == 1


class Step(nn.Module):
    """Writes its result into the mapping that it gets, as the modules of a SentenceTransformer do."""

    def __init__(self, key, function):
        super().__init__()
        self.key = key
        self.function = function

    def forward(self, features):
        features[self.key] = self.function(features)
        return features


def test_a_model_in_the_manner_of_a_sentence_transformer():
    table = nn.Embedding(len(WORDS), 4)

    def mean(features):
        mask = features["attention_mask"][..., None]
        return (features["tokens"] * mask).sum(1) / mask.sum(1)

    model = nn.Sequential(
        Step("tokens", lambda features: table(features["input_ids"])),
        Step("sentence", mean),
        Step("sentence", lambda features: 2 * features["sentence"]),
    )
    model.tokenizer, model.max_seq_length = tokenizer(), 5
    with pytest.warns(UserWarning, match="1 of 5 texts were cut to 5 tokens"):
        found = ts.collect_activations(model, TEXTS, ["0", "1", "2", "", "2:input"])
    wanted = torch.stack([table(batch([text])["input_ids"][0, :5]).mean(0) for text in TEXTS]).detach()
    torch.testing.assert_close(found.X, torch.cat([factor * wanted for factor in (1, 1, 2, 2, 1)], 1))


def test_a_pattern_that_matches_nothing_shows_names_that_would(gpt2):
    with pytest.raises(ValueError, match=r"\* stops at dots.*the nearest are 'h\.\d\.mlp', 'h\.\d\.mlp'"):
        ts.collect_activations(gpt2, [batch()], "*.mlp")


@pytest.mark.parametrize(
    "keywords", [{"shuffle": True}, {"sampler": SubsetRandomSampler(range(5, 40))}, {"shuffle": False}]
)
def test_labels_beside_a_shuffling_loader_go_with_their_rows(keywords):
    x = torch.randn(40, 2)
    loader = DataLoader(TensorDataset(x), 16, **keywords)
    found = ts.collect_activations(nn.Identity(), loader, "", y=np.arange(40))
    torch.testing.assert_close(found.X, x[found.y])


def test_a_sampler_with_an_order_of_its_own_is_noted():
    loader = DataLoader(TensorDataset(torch.randn(3, 2)), 2, sampler=[2, 0, 1])
    with pytest.warns(UserWarning, match="y is taken to be in that order"):
        assert ts.collect_activations(nn.Identity(), loader, "", y=list("abc")).y.tolist() == list("abc")


def test_labels_are_paired_with_texts_by_their_index(gpt2):
    data = pd.DataFrame({"text": TEXTS, "label": range(5)}, index=list("vwxyz"))
    found = ts.collect_activations(gpt2, data.text, "h.0", tokenizer=tokenizer(), y=data.label[::-1])
    assert found.y.tolist() == list(range(5))


def test_labels_keep_their_names(tmp_path):
    x = torch.randn(40, 3)
    frame = pd.DataFrame({"high": x[:, 0] > 0, "low": x[:, 1] < 0})
    ts.collect_activations(nn.Identity(), [x], "", y=frame, path=tmp_path / "a.npy")
    probes = ts.fit_probes(ts.Activations.load(tmp_path / "a.npy"), sparsities=[1])
    assert probes.labels == ["high", "low"]
    assert probes["y1"] is probes["low"]
    for keywords in ({"y": frame.high}, {"label": "high"}):
        found = ts.collect_activations(nn.Identity(), [{"input": x, "high": x[:, 0] > 0}], "", **keywords)
        assert ts.fit_probes(found, sparsities=[1], held_out=found, l2=0.1).score("high", 1).auc == 1
