"""Saving a path after each size, so that an interrupted one resumes and ends with the same result."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from numbers import Integral
from typing import Any

import numpy as np

from ..design import Ranks
from ..inputs.options import Options
from ..inputs.task import Task
from ..results.archive import read_archive, write_archive
from ..results.fit import Fit
from ..results.packing import pack_fits
from ..results.storage import unpack_fits
from .folds import make_folds
from .identity import identify, moment_sums, order_sums
from .paths import PathSearch
from .problem import Problem
from .splits import is_splitter, run_splitter

KIND = "checkpoint"


def _migrate(header: dict[str, Any]) -> None:
    """Fill in what the header of an older file lacks."""
    if header["version"] == 1:
        for plan in header["searches"]:
            step_size = plan["progress"]["step_size"]
            plan.update(light=False, step_size=step_size, fresh_at=0)
    if header["version"] < 4:
        header["folds_of_whole_rows"] = True
    # An option that came after the file was written had its default then.
    identity = header["identity"]
    identity["options"] = asdict(Options()) | identity["options"]


def _whole_row_splits(task: Task, cv: Any, seed: int) -> Any:
    """Return the folds of versions 1 to 3: a row's repeats stay together, and a splitter gets every row."""
    if is_splitter(cv):
        with task.ranks.together():
            return list(run_splitter(task, cv, np.arange(len(task.y))))
    if cv is not None and not isinstance(cv, Integral):
        return cv
    folds = make_folds(replace(task, counted=False), cv, seed)
    return [(fold.train.row_weights > 0, fold.test.row_weights > 0) for fold in folds]


class Checkpoint:
    """A file that follows one path. With several ranks, only the first reads and writes it."""

    def __init__(self, path: str | os.PathLike[str], ranks: Ranks) -> None:
        self.path = path
        self.ranks = ranks
        self._header, self._arrays = self._read()
        # What describes the call in each file that is written.
        self._call = {"folds_of_whole_rows": self._header.get("folds_of_whole_rows", False)}

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the file's header and arrays on every rank; both are empty if there is no file."""
        saved: tuple[dict[str, Any], dict[str, np.ndarray]] = {}, {}
        with self.ranks.together():
            if self.ranks.rank == 0 and os.path.exists(self.path):
                saved = read_archive(self.path, KIND)
                _migrate(saved[0])
        return self.ranks.gather(saved)[0]

    def with_its_folds(self, problem: Problem, task: Task) -> Problem:
        """Return the problem on the folds that scored the finished sizes, so that later ones compare."""
        options = problem.options
        if options.criterion != "cv" or not self._call["folds_of_whole_rows"]:
            return problem
        return problem.with_folds(_whole_row_splits(task, problem.context.cv, options.seed))

    @contextmanager
    def telling(self) -> Iterator[None]:
        """Let an interruption say that the finished sizes are not lost."""
        try:
            yield
        except KeyboardInterrupt as interruption:
            if os.path.exists(self.path):
                name = os.fspath(self.path)
                interruption.args = (f"the checkpoint {name} has the finished sizes; the same call resumes",)
            raise

    def save(self, search: PathSearch) -> None:
        with self.ranks.together():
            if self.ranks.rank == 0:
                fits, arrays = pack_fits(list(search.fits.values()))
                arrays["scores"] = np.fromiter(search.costs.values(), np.float64)
                arrays["errors"] = np.fromiter(search.errors.values(), np.float64)
                write_archive(self.path, KIND, self._call | {"fits": fits} | search.state(), arrays)

    def resume(self, search: PathSearch) -> None:
        """Put the search where the file left it, if there is one, and report the finished sizes again."""
        self._call.update(identity=identify(search), probe=moment_sums(search), order=order_sums(search))
        if not self._header:
            return
        self._check_same_call()
        fits = unpack_fits(self._header["fits"], self._arrays, search.problem.design.engine)
        self._check_same_names(search, fits[0])
        search.restore(self._header)
        for plan in search.plans:
            if not plan.confirms_last():
                raise self._foreign("X")
        for number, fit in enumerate(fits):
            self._replay(search, number, fit)

    def _check_same_call(self) -> None:
        """Compare all that the file describes; an older one describes less."""
        saved = self._header
        for name, value in self._call["identity"].items():
            if saved["identity"].get(name, value) != value:
                raise self._foreign(name)
        # The same X rounds differently on another device.
        if not np.allclose(saved["probe"], self._call["probe"], rtol=1e-4, atol=1e-3):
            raise self._foreign("X")
        order = self._call["order"]
        if not np.allclose(saved.get("order", order), order, rtol=0, atol=0.02):
            raise self._foreign("X")

    def _check_same_names(self, search: PathSearch, saved: Fit) -> None:
        if saved.feature_names != search.problem.names:
            raise self._foreign("feature names")
        classes = search.task.classes
        if classes is not None and (saved.classes is None or saved.classes.tolist() != classes.tolist()):
            raise self._foreign("class labels")

    def _replay(self, search: PathSearch, number: int, saved: Fit) -> None:
        """Hand a finished size to the search and its observers, as if it had just been fitted."""
        # How the caller's data were stored, and which rows were dropped, has no bearing on the search.
        fit = replace(saved, **search.problem.provenance(search.task, saved.support.tolist()))
        # A file holds no code, so a loss of the user's own comes from this call.
        loss = search.objective.response.loss
        if loss.name == "custom":
            fit = replace(fit, family=loss)
        for observer in search.observers:
            for record in fit.history:
                observer.iteration(record)
        size = search.sizes[number]
        if search.validation:
            cost = float(self._arrays["scores"][number])
            error = float(self._arrays["errors"][number])
            search.add(size, fit, cost, error)
        else:
            search.add(size, fit)

    def _foreign(self, name: str) -> ValueError:
        return ValueError(
            f"the checkpoint {os.fspath(self.path)} is from a call with other {name}; "
            "repeat that call, or delete the file, or name another"
        )
