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


def _migrate(header: dict[str, Any]) -> None:
    """Fill in what the header of an older file lacks."""
    if header["version"] == 1:
        for plan in header["searches"]:
            step_size = plan["progress"]["step_size"]
            plan.update(light=False, step_size=step_size, fresh_at=0)
    # An option that came after the file was written had its default then.
    identity = header["identity"]
    identity["options"] = asdict(Options()) | identity["options"]


class Checkpoint:
    """A file that follows one path. With several ranks, only the first reads and writes it."""

    def __init__(self, path: str | os.PathLike[str], search: PathSearch) -> None:
        self.path = path
        self.search = search
        self.ranks = search.task.ranks
        self.identity = self._identify()

    def _digest(self) -> str:
        """Return a hash of all that goes by X's rows or columns."""
        digest = hashlib.sha256()
        for plan in self.search.plans:
            response = plan.objective.response
            for tensor in (response.y, response.weight, response.offset, response.rows):
                content = b"-" if tensor is None else to_host(tensor)[0].tobytes()
                digest.update(content)
        structure = self.search.problem.structure
        for array in (structure.owner, structure.bounds):
            digest.update(b"" if array is None else array.tobytes())
        return digest.hexdigest()

    def _identify(self) -> dict[str, Any]:
        """Describe the call, so that a checkpoint of another one is refused."""
        search = self.search
        problem = search.problem
        return {
            "options": asdict(problem.options),
            "loss": [problem.loss.name, repr(problem.loss)],
            "sizes": search.sizes,
            "shape of X": self.ranks.gather([problem.design.n_rows, problem.design.n_columns]),
            "always_include": list(problem.structure.always),
            "y, weights, offset, groups or folds": self.ranks.gather(self._digest()),
        }

    def _probe(self) -> list[float]:
        """Return sums over the columns' moments, which nearly any change to X disturbs."""
        scaling = self.search.objective.scaling
        moments = scaling.shift * scaling.factor, scaling.factor, scaling.spread
        # Each column counts differently, so that a change of their order shows too.
        waves = np.cos(np.arange(len(scaling.shift)))
        # Like a logarithm, arcsinh keeps a column of huge scale from hiding the others.
        terms = [np.arcsinh(values) * waves for values in moments]
        return [float(each.sum()) for each in terms]

    def save(self) -> None:
        with self.ranks.together():
            if self.ranks.rank == 0:
                self._write()

    def _write(self) -> None:
        search = self.search
        fits, arrays = pack_fits(list(search.fits.values()))
        header = {"identity": self.identity, "probe": self._probe(), "fits": fits}
        header |= search.state()
        arrays["scores"] = np.fromiter(search.scores.values(), np.float64)
        arrays["errors"] = np.fromiter(search.errors.values(), np.float64)
        write_archive(self.path, KIND, header, arrays)

    def resume(self) -> None:
        """Put the search where the file left it, if there is one, and report the finished sizes again."""
        saved = self._read()
        if saved is None:
            return
        header, arrays = saved
        _migrate(header)
        self._check_same_call(header)
        self.search.restore(header)
        for plan in self.search.plans:
            if not plan.confirms_last():
                raise self._foreign("X")
        self._replay(header, arrays)

    def _read(self) -> Any:
        """Return the file's header and arrays on every rank, or None if there is no file."""
        saved = None
        with self.ranks.together():
            if self.ranks.rank == 0 and os.path.exists(self.path):
                saved = read_archive(self.path, KIND)
        return self.ranks.gather(saved)[0]

    def _check_same_call(self, header: dict[str, Any]) -> None:
        for name, value in self.identity.items():
            if header["identity"].get(name) != value:
                raise self._foreign(name)
        # The moments of the same X round differently on another device.
        probe = self._probe()
        if not np.allclose(header["probe"], probe, rtol=1e-4, atol=1e-3):
            raise self._foreign("X")

    def _replay(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Hand the finished sizes to the search and its observers, as if they had just been fitted."""
        search = self.search
        problem = search.problem
        loss = search.objective.response.loss
        fits = unpack_fits(header["fits"], arrays, problem.design.engine)
        for number, saved_fit in enumerate(fits):
            fit = replace(saved_fit, from_host=problem.data.on_host)
            # A file holds no code, so a loss of the user's own comes from this call.
            if loss.name == "custom":
                fit = replace(fit, family=loss)
            for observer in search.observers:
                for record in fit.history:
                    observer.iteration(record)
            size = search.sizes[number]
            if search.held_out:
                score = float(arrays["scores"][number])
                error = float(arrays["errors"][number])
                search.add(size, fit, score, error)
            else:
                search.add(size, fit)

    def _foreign(self, name: str) -> ValueError:
        return ValueError(
            f"the checkpoint {os.fspath(self.path)} is from a call with other {name}; "
            "repeat that call, or delete the file, or name another"
        )
