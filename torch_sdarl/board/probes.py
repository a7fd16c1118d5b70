"""Probes in TensorBoard: a chart for each label and metric, with a line for each method."""

import os
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from ..probes.report import Probes
from ..results.text import printable
from .logger import free_folder, listed


class ProbeLogger:
    """Claims its folder when it is made, so that a bad one is found before the fits."""

    def __init__(self, log_dir: str | os.PathLike[str]) -> None:
        self.folder = free_folder(Path(log_dir).expanduser(), "sdarl/*tfevents*")

    def write(self, probes: Probes) -> None:
        """TensorBoard overlays runs, so each method is one. The step is the size."""
        for method in dict.fromkeys(["sdarl", *(record.method for record in probes.scores)]):
            with SummaryWriter(str(self.folder / method), max_queue=1000) as writer:
                for record in probes.scores:
                    for key in probes.metrics if record.method == method else ():
                        if (value := getattr(record, key)) is not None:
                            writer.add_scalar(
                                f"{printable(record.label)}/held_out_{key}", value, record.sparsity
                            )
                for label, path in zip(probes.labels, probes, strict=True) if method == "sdarl" else ():
                    for size, fit in path.items():
                        writer.add_scalar(f"{printable(label)}/training_loss", fit.loss, size)
                        writer.add_text(
                            f"{printable(label)}/features", listed(fit.feature_names, fit.support), size
                        )
