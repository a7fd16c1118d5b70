"""Probes in TensorBoard: a chart for each label and metric, with a line for each method."""

import os
from contextlib import closing
from pathlib import Path

from torch.utils.tensorboard.summary import text

from ..probes.report import Probes
from ..results.display import printable
from .events import Events
from .logger import free_folder, listed


class ProbeLogger:
    """Claims its folder when it is made, so that a bad one is found before the fits."""

    def __init__(self, log_dir: str | os.PathLike[str]) -> None:
        self.folder = free_folder(Path(log_dir).expanduser(), "sdarl/*tfevents*")

    def write(self, probes: Probes) -> None:
        """TensorBoard overlays runs, so each method is one. The step is the size."""
        for method in dict.fromkeys(["sdarl", *(record.method for record in probes.scores)]):
            with closing(Events(self.folder / method)) as events:
                for record in (record for record in probes.scores if record.method == method):
                    tags = {
                        f"{printable(record.label)}/held_out_{key}": getattr(record, key)
                        for key in probes.all_metrics
                    }
                    events.scalars(
                        record.sparsity, {tag: value for tag, value in tags.items() if value is not None}
                    )
                for label, path in (
                    zip(map(printable, probes.labels), probes, strict=True) if method == "sdarl" else ()
                ):
                    for size, fit in path.items():
                        events.scalars(size, {f"{label}/training_loss": fit.loss})
                        events.write(text(f"{label}/features", listed(fit.feature_names, fit.support)), size)
