"""Layouts that no shape tells, on modules that are small enough to read."""

import pytest
import torch
from torch import nn

import torch_sdarl as ts

SIDE = 6


class Lambda(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class ChannelNorm(nn.LayerNorm):
    def forward(self, x):
        return super().forward(x.movedim(1, -1)).movedim(-1, 1)


def swap():
    return Lambda(lambda x: x.transpose(0, 1))


def only(*shape):
    """Return a layer that refuses any other shape; None stands for any size."""

    def check(x):
        assert all(size in (None, found) for size, found in zip(shape, x.shape, strict=True))
        return x

    return Lambda(check)


def block():
    return nn.TransformerEncoderLayer(SIDE, 2, SIDE, dropout=0).eval()


def assert_rows(model, batch, layer, wanted, **keywords):
    found = ts.collect_activations(model, [batch], layer, **keywords)
    torch.testing.assert_close(found.X, wanted.detach())


@pytest.mark.parametrize("fixed", [False, True])
def test_a_norm_over_channels_keeps_them(fixed):
    size = 2 * SIDE if fixed else None
    model = nn.Sequential(only(None, 3, size, size), nn.Conv2d(3, SIDE, 2, 2), ChannelNorm(SIDE))
    x = torch.randn(SIDE, 3, 2 * SIDE, 2 * SIDE)
    assert_rows(model, x, "2", model(x).mean((2, 3)))


@pytest.mark.parametrize("bias", [False, True])
def test_in_a_model_of_one_size_the_weights_show_the_features(bias):
    transposed = Lambda(lambda x: x.mT)
    model = nn.Sequential(only(None, SIDE, SIDE), nn.Linear(SIDE, SIDE, bias), nn.ReLU(), transposed)
    x = torch.randn(SIDE, SIDE, SIDE)
    weight = model[1].weight
    before = weight.clone()
    assert_rows(model, x, "2", model(x).mean(2))
    assert_rows(model, x, "3", model(x).mean(2))
    assert model[1].weight is weight and torch.equal(weight, before)


@pytest.mark.parametrize("count", [1, 2, SIDE])
def test_a_block_with_its_positions_first(count):
    model = nn.Sequential(swap(), block(), swap())
    x = torch.randn(count, SIDE, SIDE)
    assert_rows(model, x, "1", model(x).mean(1))


@pytest.mark.parametrize("count", [1, 2, SIDE])
def test_an_input_with_its_positions_first(count):
    model = nn.Sequential(nn.Linear(SIDE, SIDE), block())
    x = torch.randn(SIDE, count, SIDE)
    assert_rows(model, x, ["0", "1"], torch.cat([model[0](x), model(x)], 2).mean(0))


def test_positions_first_with_a_padding_mask_and_a_causal_one():
    model = block()
    x = torch.randn(SIDE, SIDE, SIDE)
    lengths = [6, 2, 3, 6, 1, 4]
    padding = torch.arange(SIDE) >= torch.tensor(lengths)[:, None]
    causal = torch.ones(SIDE, SIDE, dtype=torch.bool).triu(1)
    wanted = [model(x[:n, [row]], causal[:n, :n]).mean((0, 1)) for row, n in enumerate(lengths)]
    assert_rows(
        model, {"src": x, "src_mask": causal, "src_key_padding_mask": padding}, "", torch.stack(wanted)
    )


@pytest.mark.parametrize("first", [nn.Identity, swap])
def test_a_layer_that_runs_on_a_list_of_all_tokens(first):
    model = nn.Sequential(first(), nn.Flatten(0, 1), nn.Linear(SIDE, SIDE))
    x = torch.randn(SIDE, SIDE, SIDE)
    assert_rows(model, x, "2", model[2](x).mean(1))


def test_heads_stand_side_by_side():
    model = nn.Sequential(nn.Embedding(9, 4), Lambda(lambda x: x.unflatten(2, (2, 2)).transpose(1, 2)))
    ids = torch.tensor([[1, 2], [3, 4]])
    assert_rows(model, {"input_ids": ids, "attention_mask": ids > 0}, "1", model[0](ids).mean(1))


def test_a_model_that_squeezes_a_single_example():
    model = nn.Sequential(nn.Linear(3, SIDE), Lambda(torch.squeeze))
    x = torch.randn(SIDE + 1, SIDE, 3)
    found = ts.collect_activations(model, x.split(SIDE), "1")
    torch.testing.assert_close(found.X, model(x).mean(1).detach())


def test_a_model_of_one_batch_size_goes_by_its_shapes_where_they_tell():
    model = nn.Sequential(only(SIDE, None, 3), nn.Linear(3, 4), swap())
    x = torch.randn(SIDE, 5, 3)
    assert_rows(model, x, "2", model(x).mean(0))
    with pytest.raises(ValueError, match=r"several axes.*pass a function as pooling"):
        ts.collect_activations(model, [torch.randn(SIDE, SIDE, 3)], "2")


def test_features_that_nothing_shows_are_refused():
    mixed = Lambda(lambda x: x.softmax(1).softmax(2).cumsum(1).cumsum(2))
    model = nn.Sequential(only(None, SIDE, SIDE), nn.Linear(SIDE, SIDE), mixed)
    x = torch.randn(3, SIDE, SIDE)
    with pytest.raises(ValueError, match="pass feature_dim"):
        ts.collect_activations(model, [x], "2")
    assert_rows(model, x, "2", model(x).mean(2), feature_dim=1)


def test_before_any_weights_the_rest_of_the_model_shows_the_features():
    model = nn.Sequential(nn.ReLU(), nn.Conv1d(SIDE, 2, 1))
    x = torch.randn(SIDE, SIDE, SIDE)
    assert_rows(model, x, "0", x.relu().mean(2))


def test_a_model_that_mixes_its_examples_is_refused():
    model = nn.Sequential(nn.Linear(3, 4), Lambda(lambda x: x - x.mean(0)))
    with pytest.raises(ValueError, match=r"mixes the examples.*batch_size=1"):
        ts.collect_activations(model, [torch.randn(5, 3)], "1")


def test_a_layer_that_draws_random_numbers_is_not_taken_for_mixing():
    model = nn.Sequential(nn.Linear(3, 4), Lambda(torch.randn_like))
    assert ts.collect_activations(model, [torch.randn(5, 3)], "1").X.shape == (5, 4)


def test_an_output_that_has_no_row_for_each_example_is_refused():
    model = nn.Sequential(nn.Linear(3, 4), Lambda(lambda x: x.mean(0)))
    with pytest.raises(ValueError, match="no axis of its output follows the examples"):
        ts.collect_activations(model, [torch.randn(SIDE, SIDE, 3)], "1")


def test_a_model_that_reads_its_padding_runs_without_it():
    model = nn.Sequential(nn.Embedding(9, 4), Lambda(lambda x: x * x.mean(1, keepdim=True)))
    ids = torch.tensor([[1, 2, 3], [4, 0, 0], [5, 6, 7]])
    wanted = [model(row[row > 0][None])[0].mean(0) for row in ids]
    assert_rows(model, {"input_ids": ids, "attention_mask": ids > 0}, "1", torch.stack(wanted))


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Embedding(9, 3)
        self.decoder = nn.Embedding(9, 3)

    def forward(self, input_ids, decoder_input_ids):
        return self.encoder(input_ids).mean(1, keepdim=True) + self.decoder(decoder_input_ids)


def test_a_decoder_never_gets_the_encoders_mask():
    model = Pair()
    source = torch.tensor([[1, 2, 3], [4, 0, 0], [5, 6, 0]])
    target = source.roll(1, 0)
    batch = {"input_ids": source, "attention_mask": source > 0, "decoder_input_ids": target}
    assert_rows(model, batch, "decoder", model.decoder(target).mean(1))
    batch["decoder_attention_mask"] = target > 0
    wanted = torch.stack([model.decoder(row[row > 0]).mean(0) for row in target])
    assert_rows(model, batch, "decoder", wanted)
    assert_rows(model, batch, "decoder", wanted, mask="decoder_attention_mask")

    def pooling(values, mask):
        return (values * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)

    assert_rows(model, batch, "decoder", wanted, pooling=pooling)
