from collections import OrderedDict, UserDict

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils.data import DataLoader, TensorDataset

import torch_sdarl as ts
from torch_sdarl.activations import Activations

LENGTHS = [5, 1, 3, 4]
REFERENCE = {
    "mean": lambda tokens: tokens.mean(0),
    "max": lambda tokens: tokens.amax(0),
    "first": lambda tokens: tokens[0],
    "last": lambda tokens: tokens[-1],
}


def mlp():
    layers = OrderedDict(
        hidden=nn.Linear(4, 6), relu=nn.ReLU(inplace=True), drop=nn.Dropout(), out=nn.Linear(6, 2)
    )
    return nn.Sequential(layers)


class Tokenwise(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.ModuleList([nn.Linear(3, 5), nn.Linear(5, 2)])

    def forward(self, x):
        return self.layer[1](self.layer[0](x))


def padded(side="right"):
    """Return sequences, and the same padded with NaN, with their mask."""
    sequences = [torch.randn(length, 3) for length in LENGTHS]
    gaps = [max(LENGTHS) - length for length in LENGTHS]
    ends = [(gap, 0) if side == "left" else (0, gap) for gap in gaps]
    x = torch.stack(
        [nn.functional.pad(s, (0, 0, *end), value=torch.nan) for s, end in zip(sequences, ends, strict=True)]
    )
    return sequences, x, (~x.isnan().any(-1)).long()


def test_rows_names_and_labels_follow_the_loader(device):
    model, x, y = mlp(), torch.randn(10, 4), torch.arange(10)
    hidden = model.hidden(x).detach()
    expected = torch.cat([model.out(hidden.relu()).detach(), hidden], 1)
    loader = DataLoader(TensorDataset(x, y), batch_size=4, shuffle=True)
    found = ts.collect_activations(model.to(device), loader, ["out", "hidden"])
    assert sorted(found.y) == list(range(10))
    # The negative values survive the in-place ReLU, and dropout is off.
    torch.testing.assert_close(found.X, expected[found.y])
    assert found.feature_names == ["out[0]", "out[1]", *(f"hidden[{j}]" for j in range(6))]


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("pooling", REFERENCE)
def test_pooling_equals_that_of_each_sequence_alone(pooling, side):
    model, (sequences, x, mask) = Tokenwise(), padded(side)
    found = ts.collect_activations(model, [{"x": x, "attention_mask": mask}], "layer.1", pooling=pooling)
    torch.testing.assert_close(found.X, torch.stack([REFERENCE[pooling](model(each)) for each in sequences]))


@pytest.mark.parametrize(
    ("make", "keywords"),
    [
        (lambda x, mask, y: UserDict(x=x, attention_mask=mask, labels=y, text=list("abcd")), {}),
        (lambda x, mask, y: ({"x": x, "attention_mask": mask}, y), {}),
        (lambda x, mask, y: {"x": x, "key_padding_mask": mask == 0, "label": y.tolist()}, {}),
        (lambda x, mask, y: (x, mask, y), {"mask": 1}),
        (lambda x, mask, y: (y, x, mask), {"mask": -1, "label": 0}),
        (lambda x, mask, y: {"x": x, "mask": mask, "topic": y}, {"mask": "mask", "label": "topic"}),
        (lambda x, mask, y: (x, y), {"mask": lambda batch: ~batch[0][..., 0].isnan()}),
    ],
)
def test_batches_of_each_form(make, keywords):
    model, (sequences, x, mask) = Tokenwise(), padded()
    found = ts.collect_activations(model, [make(x, mask, torch.arange(4))], "layer.1", **keywords)
    torch.testing.assert_close(found.X, torch.stack([model(each).mean(0) for each in sequences]))
    assert found.y.tolist() == [0, 1, 2, 3]


def test_own_forward_and_pooling():
    model, (sequences, x, mask) = Tokenwise(), padded()
    found = ts.collect_activations(
        model,
        [{"tokens": x, "attention_mask": mask}],
        "layer.*",
        forward=lambda batch: model(2 * batch["tokens"]),
        pooling=lambda values, mask: values[..., 0].where(mask, 0).sum(1),
    )
    assert found.feature_names == ["layer.0[0]", "layer.1[0]"]
    assert found.y is None
    torch.testing.assert_close(
        found.X[:, 1], torch.stack([model(2 * each)[:, 0].sum() for each in sequences])
    )


@pytest.mark.parametrize("positions", [(7,), (6,), (6, 6), (2, 3, 4)])
def test_convolution_maps_are_pooled_by_channel(positions):
    convolution = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[len(positions) - 1](2, 6, 1)
    model, x = nn.Sequential(convolution, nn.ReLU()), torch.randn(5, 2, *positions)
    found = ts.collect_activations(model, [x], "1", pooling="max")
    torch.testing.assert_close(found.X, model(x).flatten(2).amax(2))


def test_a_model_without_weights_needs_feature_dim():
    x = torch.randn(2, 3, 4)
    with pytest.warns(UserWarning, match="axis 2 is taken.*feature_dim"):
        torch.testing.assert_close(ts.collect_activations(nn.Identity(), [x], "").X, x.mean(1))
    torch.testing.assert_close(ts.collect_activations(nn.Identity(), [x], "", feature_dim=1).X, x.mean(2))


def test_recurrent_layers_with_tuple_outputs():
    lstm, (sequences, x, mask) = nn.LSTM(3, 5), padded()
    expected = torch.stack([lstm(each)[0][-1] for each in sequences])
    packed = pack_padded_sequence(x, LENGTHS, batch_first=True, enforce_sorted=False)
    for batch in [(packed,), {"input": x.transpose(0, 1), "attention_mask": mask}]:
        torch.testing.assert_close(ts.collect_activations(lstm, [batch], "", pooling="last").X, expected)


def test_torchs_transformer_with_its_inverted_mask():
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, dropout=0, batch_first=True), 2)
    x, padding = torch.randn(4, 5, 4), torch.arange(5) >= torch.tensor(LENGTHS)[:, None]
    found = ts.collect_activations(model, [{"src": x, "src_key_padding_mask": padding}], "layers.1")
    expected = [model(row[None, :length])[0].mean(0) for row, length in zip(x, LENGTHS, strict=True)]
    torch.testing.assert_close(found.X, torch.stack(expected))
    assert torch.backends.mha.get_fastpath_enabled()


def test_half_precision_is_summed_in_float32():
    x = torch.full((1, 100, 2), 1000.0, dtype=torch.float16)
    assert ts.collect_activations(nn.Identity(), [x], "", feature_dim=2).X.tolist() == [[1000, 1000]]


@pytest.mark.parametrize("context", [lambda: torch.device("meta"), torch.inference_mode])
def test_global_settings_change_nothing(context):
    model, x = Tokenwise(), torch.randn(2, 4, 3)
    with context():
        found = ts.collect_activations(model, [x], "layer.1")
    torch.testing.assert_close(found.X, model(x).mean(1).detach())


@pytest.mark.parametrize("fails", [False, True])
def test_the_model_is_left_as_it_was(fails):
    model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout().eval())
    if fails:
        with pytest.raises(RuntimeError):
            ts.collect_activations(model, [torch.randn(5, 9)], "1")
    else:
        ts.collect_activations(model, [torch.randn(5, 4)], "1")
    assert [module.training for module in model.modules()] == [True, True, True, False]
    assert not any(module._forward_hooks for module in model.modules())
    assert model[1].num_batches_tracked == 0


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
def test_a_file_holds_what_memory_does(tmp_path, dtype):
    model, path = mlp(), tmp_path / "a.npy"
    loader = [(torch.randn(rows, 4), ["spam", "häm", "x"][:rows]) for rows in [1] + [3] * 40]
    memory = ts.collect_activations(model, loader, "hidden", dtype=dtype)
    written = ts.collect_activations(model, loader, "hidden", dtype=dtype, path=path)
    np.testing.assert_array_equal(np.load(path), memory.X.numpy(), strict=True)
    for each in (written, Activations.load(path)):
        assert isinstance(each.X, np.memmap)
        assert (each.feature_names, each.y.tolist()) == (memory.feature_names, memory.y.tolist())


def test_an_interrupted_run_leaves_the_earlier_files(tmp_path):
    def interrupted():
        yield torch.randn(3, 4)
        raise KeyboardInterrupt

    ts.collect_activations(mlp(), [torch.randn(2, 4)], "out", path=tmp_path / "a.npy")
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(KeyboardInterrupt):
        ts.collect_activations(mlp(), interrupted(), "hidden", path=tmp_path / "a.npy")
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before
    assert sorted(before) == ["a.npy", "a.npy.json"]


def test_names_that_belong_to_another_file_are_refused(tmp_path):
    ts.collect_activations(mlp(), [torch.randn(2, 4)], "out", path=tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", np.zeros((2, 3)))
    with pytest.raises(ValueError, match=r"describes the shape \(2, 2\)"):
        Activations.load(tmp_path / "a.npy")


@pytest.mark.parametrize("in_file", [False, True])
def test_the_result_feeds_fit(tmp_path, in_file):
    model, x = mlp(), torch.randn(60, 4)
    loader = [(x, 3 * model.hidden(x)[:, 4].detach())]
    found = ts.collect_activations(model, loader, "hidden", path=tmp_path / "a.npy" if in_file else None)
    fit = ts.fit(found.X, found.y, sparsity=1, feature_names=found.feature_names)
    assert fit.feature_names[fit.support.item()] == "hidden[4]"


def test_a_layer_must_run_exactly_once():
    shared = nn.ReLU()
    with pytest.raises(ValueError, match="'2' was called twice"):
        ts.collect_activations(nn.Sequential(shared, nn.Linear(3, 3), shared), [torch.randn(2, 3)], "2")
    with pytest.raises(ValueError, match="'layer' was never called"):
        ts.collect_activations(Tokenwise(), [torch.randn(2, 3)], "layer")


ONES = torch.ones(2, 4, 3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"layers": "layers.1"}, r"no layer 'layers.1'; the nearest are 'layer.1'"),
        ({"layers": []}, "layers is empty"),
        ({"layers": [0]}, "named_modules"),
        ({"pooling": "means"}, "did you mean 'mean'"),
        ({"pooling": lambda values, mask: values}, r"pooling must return .* \(2, 4, 2\)"),
        ({"pooling": lambda values, mask: values[0]}, "the batch has 2 examples"),
        ({"feature_dim": 3}, "feature_dim is 3"),
        ({"dtype": torch.bfloat16}, "dtype must be"),
        ({"path": "a.txt"}, r"ends in \.npy"),
        ({"mask": "valid"}, "mask is 'valid', but"),
        ({"loader": []}, "no examples"),
        ({"loader": ONES}, "must give batches"),
        ({"loader": TensorDataset(ONES)}, "must give batches"),
        ({"loader": [{"tokens": ONES}]}, "none of the batch's keys"),
        ({"loader": [(ONES, ONES[..., 0], [0, 1])]}, "item 1 of the batch may be a padding mask"),
        ({"loader": [{"x": ONES, "mask": ONES[..., 0]}]}, "item 'mask' of the batch may be"),
        ({"loader": [{"x": ONES, "attention_mask": torch.ones(2, 3)}]}, r"mask has shape \(2, 3\)"),
        ({"loader": [{"x": ONES, "attention_mask": torch.zeros(2, 4)}]}, "example 0 .* all padding"),
        ({"loader": [{"x": ONES, "attention_mask": -1e4 * torch.eye(2, 4)}]}, "1 at real positions"),
        ({"loader": [(ONES, [0, 1]), (ONES,)]}, "is now absent"),
        ({"loader": [ONES, ONES * torch.nan]}, r"layer.1\[0\] is nan for example 2"),
        ({"loader": [ONES * 1e9], "dtype": torch.float16}, "too large for float16"),
    ],
)
def test_bad_input_names_its_cause(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.collect_activations(Tokenwise(), **{"loader": [ONES], "layers": "layer.1", **keywords})
