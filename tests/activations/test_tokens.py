"""Special tokens, tokens that dwarf the rest, and texts that are too long."""

import pytest
import tokenizers
import torch
from torch import nn

import torch_sdarl as ts
from tests.activations.models import LAYERS, TEXTS, WORDS, batch, tiny, tokenizer
from tests.activations.test_collect import REFERENCE

LONG = ["the cat", "a dog " * 10, "the mat " * 8, "far away " * 30]


def framing(**keywords):
    """Return a tokenizer that puts the special token "far" before each text, and "away" after it."""
    found = tokenizer(unk_token="<unk>", **keywords)
    frame = [(word, WORDS.index(word)) for word in ("far", "away")]
    processor = tokenizers.processors.TemplateProcessing("far $A away", special_tokens=frame)
    found.backend_tokenizer.post_processor = processor
    return found


@pytest.mark.parametrize("pooling", [*REFERENCE, None])
def test_special_tokens_are_seen_but_not_pooled(pooling):
    model = tiny("bert")
    texts = ["the cat sat", "an unknown word", "dog"]
    tokens = [model(torch.tensor([framing()(text).input_ids])).last_hidden_state[0, 1:-1] for text in texts]
    wanted = torch.cat(tokens) if pooling is None else torch.stack(list(map(REFERENCE[pooling], tokens)))
    keywords = {"pooling": pooling, "special_tokens": False}
    found = ts.collect_activations(model, texts, "encoder.layer.1", tokenizer=framing(), **keywords)
    torch.testing.assert_close(found.X, wanted.detach())
    left = framing(pad_token="<pad>", padding_side="left")
    ready = left(texts, padding=True, return_tensors="pt", return_special_tokens_mask=True)
    torch.testing.assert_close(
        ts.collect_activations(model, [ready], "encoder.layer.1", **keywords).X, found.X
    )


@pytest.mark.parametrize("y", [[[1, 2], [3]], [[0, 1, 2, 0], [0, 3, 0]]])
def test_token_rows_without_special_ones_keep_their_places_and_labels(gpt2, y):
    keywords = {"tokenizer": framing(), "pooling": None, "special_tokens": False, "y": y}
    found = ts.collect_activations(gpt2, ["the cat", "dog"], "h.0", **keywords)
    assert (found.position.tolist(), found.y.tolist()) == ([1, 2, 1], [1, 2, 3])


def test_special_tokens_that_a_text_spells_out_are_left_out_too(gpt2):
    keywords = {"tokenizer": tokenizer(bos_token="<unk>", unk_token="<unk>"), "special_tokens": False}
    found = ts.collect_activations(gpt2, ["<unk> the cat"], "h.0", pooling=None, **keywords)
    assert found.position.tolist() == [1, 2]


def test_batches_must_mark_their_special_tokens(gpt2):
    with pytest.raises(ValueError, match="return_special_tokens_mask=True"):
        ts.collect_activations(gpt2, [batch()], "h.0", special_tokens=False)


def test_a_position_that_dwarfs_the_rest_is_told():
    model = nn.Sequential(nn.Embedding.from_pretrained(torch.ones(len(WORDS), 2)))
    model[0].weight[WORDS.index("far")] = 140
    texts = ["the cat sat", "a dog ran"] * 3
    with pytest.warns(UserWarning, match="position 0 has 140 times.*special_tokens=False") as told:
        ts.collect_activations(model, texts, "0", tokenizer=framing(), batch_size=2)
    assert len(told) == 1
    assert (ts.collect_activations(model, texts, "0", tokenizer=framing(), special_tokens=False).X == 1).all()


@pytest.mark.parametrize(("max_length", "message"), [(None, "2 of 4 texts were cut to 16"), (4, "3 of 4")])
def test_cutting_is_reported_once_with_a_count(gpt2, max_length, message):
    keywords = {"tokenizer": tokenizer(), "max_length": max_length, "batch_size": 2, "pooling": None}
    with pytest.warns(UserWarning, match=message) as told:
        found = ts.collect_activations(gpt2, LONG, "h.0", **keywords)
    assert len(told) == 1
    assert len(found.X) == 2 + 3 * (max_length or 16)


def test_a_tokenizer_of_ones_own_that_cuts_is_reported():
    def words(texts, truncation=False):
        return {"input_ids": [[1] * len(text.split()[: 8 if truncation else None]) for text in texts]}

    with pytest.warns(UserWarning, match="3 of 4 texts were cut to 8 tokens"):
        ts.collect_activations(nn.Sequential(nn.Embedding(2, 3)), LONG, "0", tokenizer=words)


def test_a_text_beyond_the_models_positions_is_named():
    keywords = {"tokenizer": tokenizer(), "max_length": 99, "batch_size": 1}
    message = r"text 1 \(from 0\) has 20 tokens, but the model has 16 positions; pass max_length=16"
    with pytest.raises(ValueError, match=message):
        ts.collect_activations(tiny("gpt2"), LONG, LAYERS["gpt2"], **keywords)
    with pytest.warns(UserWarning, match=message):
        ts.collect_activations(tiny("llama"), LONG, LAYERS["llama"], **keywords)


def test_so_is_one_beyond_a_table_that_no_config_mentions():
    class Placed(nn.Embedding):
        def forward(self, input_ids):
            return super().forward(torch.arange(input_ids.shape[1]).expand_as(input_ids))

    with pytest.raises(ValueError, match=r"text 0 \(from 0\) has 6 tokens.*max_length"):
        ts.collect_activations(Placed(4, 3), TEXTS, "", tokenizer=tokenizer())


def test_max_length_needs_texts(gpt2):
    with pytest.raises(ValueError, match="max_length cuts texts"):
        ts.collect_activations(gpt2, [batch()], "h.0", max_length=3)
