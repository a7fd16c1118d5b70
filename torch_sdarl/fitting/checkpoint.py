"""Saving a path after each size, so that an interrupted one resumes and ends with the same result."""

import hashlib
import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..inputs.options import Options
from ..numerics import to_host
from ..results.archive import read_archive, write_archive
from ..results.packing import pack_fits
from ..results.storage import unpack_fits
from .paths import PathSearch

KIND = "checkpoint"


def _migrated(plan: dict[str, Any]) -> dict[str, Any]:
    """Return a plan's state of version 1 with what later versions added."""
    return plan | {"light": False, "step_size": plan["progress"]["step_size"], "fresh_at": 0}


class Checkpoint:
    """A file that follows one path. With several ranks, only the first reads and writes it."""

    def __init__(self, path: str | os.PathLike[str], search: PathSearch) -> None:
        self.path = path
        self.search = search
        self.ranks = search.task.ranks
        self.identity = self._identify()

    def _identify(self) -> dict[str, Any]:
        """Describe the call, so that a checkpoint of another one is refused."""
        search = self.search
        digest = hashlib.sha256()
        problem = search.problem
        for objective in (plan.objective for plan in search.plans):
            response = objective.response
            for tensor in (response.y, response.weight, response.offset, response.rows):
                digest.update(b"-" if tensor is None else to_host(tensor)[0].tobytes())
        for array in (problem.structure.owner, problem.structure.bounds):
            digest.update(b"" if array is None else array.tobytes())
        return {
            "options": asdict(problem.options),
            "loss": [problem.loss.name, repr(problem.loss)],
            "sizes": search.sizes,
            "shape of X": self.ranks.gather([problem.design.n_rows, problem.design.n_columns]),
            "always_include": list(problem.structure.always),
            "y, weights, offset, groups or folds": self.ranks.gather(digest.hexdigest()),
        }

    def _probe(self) -> list[float]:
        """Return sums over the columns' moments, which nearly any change to X disturbs."""
        scaling = self.search.objective.scaling
        moments = scaling.shift * scaling.factor, scaling.factor, scaling.spread
        waves = np.cos(np.arange(len(scaling.shift)))
        return [float((np.arcsinh(values) * waves).sum()) for values in moments]

    def save(self) -> None:
        search = self.search
        with self.ranks.together():
            if self.ranks.rank == 0:
                fits, arrays = pack_fits(list(search.fits.values()))
                header = {"identity": self.identity, "probe": self._probe(), "fits": fits}
                header |= search.state()
                arrays["scores"] = np.array(list(search.scores.values()), dtype=np.float64)
                arrays["errors"] = np.array(list(search.errors.values()), dtype=np.float64)
                write_archive(self.path, KIND, header, arrays)

    def resume(self) -> None:
        """Put the search where the file left it, if there is one, and report the finished sizes again."""
        search = self.search
        with self.ranks.together():
            saved = (
                read_archive(self.path, KIND) if self.ranks.rank == 0 and os.path.exists(self.path) else None
            )
        if (saved := self.ranks.gather(saved)[0]) is None:
            return
        header, arrays = saved
        if header["version"] == 1:
            header["searches"] = list(map(_migrated, header["searches"]))
        # An option that came after the file was written had its default then.
        header["identity"]["options"] = asdict(Options()) | header["identity"]["options"]
        for name, value in self.identity.items():
            if header["identity"].get(name) != value:
                raise self._foreign(name)
        if not np.allclose(header["probe"], self._probe(), rtol=1e-4, atol=1e-3):
            raise self._foreign("X")
        search.restore(header)
        for plan in search.plans:
            if not plan.confirms_last():
                raise self._foreign("X")
        loss_module = search.objective.response.loss
        for number, fit in enumerate(unpack_fits(header["fits"], arrays, search.problem.design.engine)):
            for observer in search.observers:
                for record in fit.history:
                    observer.iteration(record)
            held_out = (
                [float(arrays[name][number]) for name in ("scores", "errors")] if search.held_out else []
            )
            # A file holds no code, so a loss of the user's own comes from this call.
            own = replace(fit, family=loss_module) if loss_module.name == "custom" else fit
            search.add(search.sizes[number], replace(own, from_host=search.problem.data.on_host), *held_out)

    def _foreign(self, name: str) -> ValueError:
        return ValueError(
            f"the checkpoint {os.fspath(self.path)} is from a call with other {name}; "
            "repeat that call, or delete the file, or name another"
        )
