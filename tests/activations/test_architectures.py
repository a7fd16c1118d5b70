"""Real architectures from small random configs: each row equals a plain hook's on that example alone.

Each is built twice. In one the batch size, the length and the width are all 8, so that no shape tells them
apart.
"""

from collections.abc import Callable
from dataclasses import dataclass

import pytest
import torch
import transformers
from torch import nn

import torch_sdarl as ts

WIDTH = 8
BLOCKS = {"hidden_size": WIDTH, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": WIDTH}
TOKENS = {"vocab_size": 30, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
LAST, SECOND = -1, 1


@dataclass
class Architecture:
    """``layers`` gives each one's axis of features, and ``example`` makes inputs of some length."""

    config: Callable[[int], dict]
    example: Callable[[int, int], dict]
    layers: dict


def text(length, number):
    return {"input_ids": torch.randint(2, 30, (length - number % 3 * 2,))}


def text_pair(length, number):
    return text(length, number) | {"decoder_input_ids": text(length, number + 1)["input_ids"]}


def image(height, width):
    return lambda length, _: {"pixel_values": torch.randn(3, height(length), width(length))}


ARCHITECTURES = {
    "bert": Architecture(
        lambda _: BLOCKS | TOKENS,
        text,
        {"embeddings": LAST, "encoder.layer.0.attention.self": LAST, "encoder.layer.1": LAST, "pooler": LAST},
    ),
    "gpt2": Architecture(lambda _: BLOCKS | TOKENS, text, {"h.0": LAST, "h.1.mlp.act": LAST, "ln_f": LAST}),
    "llama": Architecture(
        lambda _: BLOCKS | TOKENS, text, {"layers.0": LAST, "layers.1.mlp.act_fn": LAST, "norm": LAST}
    ),
    "xlnet": Architecture(
        lambda _: {"d_model": WIDTH, "d_head": 4, "n_head": 2, "n_layer": 1, "d_inner": WIDTH} | TOKENS,
        text,
        {"layer.0.ff": LAST},
    ),
    "t5": Architecture(
        lambda _: {"d_model": WIDTH, "d_kv": 4, "d_ff": WIDTH, "num_layers": 1, "num_heads": 2} | TOKENS,
        text_pair,
        {"encoder.block.0": LAST, "decoder.block.0": LAST, "decoder.block.0.layer.1.EncDecAttention.k": LAST},
    ),
    "vit": Architecture(
        lambda length: BLOCKS | {"image_size": (2, 2 * length - 2), "patch_size": 2},
        image(lambda _: 2, lambda length: 2 * length - 2),
        {"embeddings.patch_embeddings.projection": SECOND, "embeddings": LAST, "layernorm": LAST},
    ),
    "convnext": Architecture(
        lambda _: {"num_stages": 2, "hidden_sizes": [WIDTH, WIDTH], "depths": [1, 1]},
        image(lambda length: 4 * length, lambda length: 4 * length),
        {
            "embeddings.layernorm": SECOND,
            "encoder.stages.0.layers.0.layernorm": LAST,
            "encoder.stages.0.layers.0.act": LAST,
            "encoder.stages.0": SECOND,
            "encoder.stages.1.downsampling_layer.0": SECOND,
        },
    ),
    "resnet": Architecture(
        lambda _: {"embedding_size": WIDTH, "hidden_sizes": [WIDTH, WIDTH], "depths": [1, 1]},
        image(lambda length: 4 * length, lambda length: 4 * length),
        {"embedder": SECOND, "encoder.stages.0": SECOND, "encoder.stages.1": SECOND, "pooler": SECOND},
    ),
    # Its mask is of samples and not of frames, and its first norm reads the padding.
    "wav2vec2": Architecture(
        lambda _: (
            BLOCKS
            | {
                "conv_dim": [WIDTH] * 2,
                "conv_kernel": [2, 2],
                "conv_stride": [2, 2],
                "num_conv_pos_embedding_groups": 2,
            }
        ),
        lambda length, number: {"input_values": torch.randn(4 * length - number % 3 * 8)},
        {"feature_extractor": SECOND, "feature_projection": LAST, "encoder.layers.1": LAST},
    ),
    "whisper": Architecture(
        lambda length: (
            TOKENS
            | {"d_model": WIDTH, "num_mel_bins": WIDTH, "max_source_positions": length, "encoder_layers": 1}
            | {"encoder_attention_heads": 2, "decoder_attention_heads": 2, "decoder_layers": 1}
        ),
        lambda length, _: {"input_features": torch.randn(WIDTH, 2 * length)},
        {"encoder.conv2": SECOND, "encoder.layers.0.self_attn.k_proj": LAST, "encoder.layer_norm": LAST},
    ),
}


def collated(examples):
    batch = {}
    for key in examples[0]:
        values = [example[key] for example in examples]
        batch[key] = nn.utils.rnn.pad_sequence(values, batch_first=True)
        if values[0].ndim == 1:
            ones = [torch.ones(len(each), dtype=torch.long) for each in values]
            mask_key = "decoder_attention_mask" if key.startswith("decoder") else "attention_mask"
            batch[mask_key] = nn.utils.rnn.pad_sequence(ones, batch_first=True)
    return batch


def alone(model, layer, axis, example):
    """Return an example's (positions, features), from a plain hook."""
    seen = []
    hook = model.get_submodule(layer).register_forward_hook(lambda *call: seen.append(call[-1]))
    runs = model.encoder if "input_features" in example else model
    with hook, torch.no_grad():
        runs(**{key: value[None] for key, value in example.items()})
    (output,) = seen
    output = output[0] if isinstance(output, tuple) else output
    return output.movedim(axis, -1).flatten(0, -2)


@pytest.mark.parametrize(("count", "length"), [(3, 10), (WIDTH, WIDTH)])
@pytest.mark.parametrize("kind", ARCHITECTURES)
def test_each_row_is_that_of_its_example_alone(kind, count, length):
    architecture = ARCHITECTURES[kind]
    config = transformers.AutoConfig.for_model(kind, **architecture.config(length))
    model = transformers.AutoModel.from_config(config).eval()
    examples = [architecture.example(length, number) for number in range(count + 1)]
    loader = [collated(examples[:count]), collated(examples[count:])]
    layers = architecture.layers
    wanted = {layer: [alone(model, layer, layers[layer], each) for each in examples] for layer in layers}
    for layer, found in ts.collect_activations(model, loader, layers).by_layer().items():
        torch.testing.assert_close(found.X, torch.stack([each.mean(0) for each in wanted[layer]]))
    layer = next(iter(layers))
    by_position = ts.collect_activations(model, loader, layer, pooling=None)
    torch.testing.assert_close(by_position.X, torch.cat(wanted[layer]))
