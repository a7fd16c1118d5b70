"""``compare_layers``."""

import os
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any

from ..activations import Activations
from ..errors import require
from ..results.display import Blocks, Displayed, Rows
from . import table
from .report import Probes
from .run import fit_probes


class LayerProbes(Displayed, dict[str, Probes]):
    """Each layer's :class:`Probes`, by name. It prints the layers side by side."""

    def to_frame(self) -> Any:
        """Return a pandas table of all the layers' scores."""
        frames = {layer: probes.to_frame() for layer, probes in self.items()}
        joined = require("pandas", "io").concat(frames, names=["layer", None])
        return joined.reset_index(0).reset_index(drop=True)

    def _blocks(self) -> Blocks:
        first = next(iter(self.values()))
        metrics = first.all_metrics
        rows = [["label", "k", "layer", *table.headings(metrics)]]
        lines = [(str(size), size, "sdarl") for size in first[0]]
        lines.append(("all", max(first[0]), "dense"))
        shown = {}
        for layer, probes in self.items():
            supports = [record.support for record in probes.scores]
            shown[layer] = table.shown_in(supports, probes[0].best.feature_names)
        for label, (k, size, method), layer in product(first.labels, lines, self):
            record = self[layer].score(label, size, method)
            rows.append([label, k, layer, *table.cells(record, metrics, shown[layer])])
        return [Rows(rows, range(len(rows[0]))), table.LEGEND]


def compare_layers(
    activations: Activations,
    Y: Any = None,
    sparsities: Iterable[int] = (1, 2, 5),
    *,
    held_out: Any = 0.25,
    log_dir: str | os.PathLike[str] | None = None,
    **keywords: Any,
) -> LayerProbes:
    """Run :func:`fit_probes` on each layer of some activations, with the same rows held out.

    The arguments are those of :func:`fit_probes`. ``log_dir`` gets a folder for each layer, and
    ``all_layers`` for pictures that compare them.

    Returns
    -------
    LayerProbes
        A dict from layer to probes, which prints as one table and has ``to_frame``.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> X = torch.randn(200, 4, generator=torch.Generator().manual_seed(0))
    >>> found = ts.Activations(X, ["early[0]", "early[1]", "late[0]", "late[1]"], (X[:, 3] > 0).numpy())
    >>> ts.compare_layers(found, sparsities=[1])["late"].score(0, 1).auc
    1.0
    """
    if not isinstance(activations, Activations):
        kind = type(activations).__name__
        raise TypeError(f"compare_layers needs the result of collect_activations, but got a {kind}")
    if held_out is None:
        raise ValueError("held_out is None, but layers are compared on held-out rows")
    sizes = list(sparsities)
    found = LayerProbes()
    for layer, own in activations.by_layer().items():
        tested = held_out.by_layer().get(layer, held_out) if isinstance(held_out, Activations) else held_out
        folder = None if log_dir is None else Path(log_dir, layer.replace(":", "_"))
        found[layer] = fit_probes(own, Y, sizes, held_out=tested, log_dir=folder, **keywords)
    if log_dir is not None:
        from ..board.probes import log_layers

        log_layers(log_dir, found)
    return found
