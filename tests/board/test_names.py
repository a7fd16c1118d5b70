"""Long names keep the parts in which they differ."""

import random

import pytest

from torch_sdarl.board.canvas import legible
from torch_sdarl.results.names import short_names


@pytest.mark.parametrize(
    ("pattern", "limit", "short"),
    [
        ("encoder.layer.{}.intermediate[922]", 22, "...layer.{}...[922]"),
        (
            "0.auto_model.encoder.layer.{}.intermediate.dense[922]",
            48,
            "0.auto_model.encoder.layer.{}...dense[922]",
        ),
        ("layer.{}[922]", 22, "layer.{}[922]"),
    ],
)
@pytest.mark.parametrize("layers", [[3], [3, 5, 11]])
def test_the_layer_stays(pattern, limit, short, layers):
    expected = {pattern.format(layer): short.format(layer) for layer in layers}
    assert short_names(expected, limit) == expected


def test_a_word_that_differs_stays():
    names = [f"transformer.blocks.4.{part}.activation_function[12]" for part in ("attention", "mlp")]
    assert list(short_names(names, 24).values()) == ["...4.attention...[12]", "...4.mlp...[12]"]


def test_distinct_names_stay_distinct_and_short():
    draw = random.Random(0)
    parts = ["encoder", "x" * 30, "1", "22", ".", "_", "...", " #2", "\n", "\\n", "é", "e", "名"]
    for _ in range(50):
        names = {"".join(draw.choices(parts, k=draw.randrange(8))) for _ in range(30)}
        for forms in (short_names(names, 16).values(), legible(list(names), 16)):
            assert len(set(forms)) == len(names)
            assert all(len(form) <= 16 and form.isprintable() for form in forms)
