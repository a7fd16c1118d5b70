"""``load``."""

import os
from typing import Any

import torch

from .design.convert import as_device
from .numerics import HOST
from .probes.report import unpack_probes
from .results.archive import read_archive
from .results.storage import unpack_fits, unpack_path


def load(path: str | os.PathLike[str], device: torch.device | str | None = None) -> Any:
    """Read what the ``save`` of a fit, a path or probes wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
    device : torch.device or str, optional
        Where to put the model; the CPU by default, whichever device it was fitted on.

    Returns
    -------
    Fit, FitPath or Probes

    Raises
    ------
    ValueError
        If the file is truncated, damaged, another program's, or from a newer release.
    """
    target = HOST if device is None else as_device(device)
    header, arrays = read_archive(path, "fit", "path", "probes")
    try:
        with torch.inference_mode(False):
            if header["kind"] == "fit":
                return unpack_fits(header, arrays, target)[0]
            return (unpack_path if header["kind"] == "path" else unpack_probes)(header, arrays, target)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged: {type(error).__name__}: {error}") from error
