"""SDARL as a torch optimizer."""

from collections import OrderedDict, UserDict
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.utils.hooks import RemovableHandle

from ..batching import run
from ..errors import ConvergenceWarning, warn
from ..numerics import index
from ..objectives.base import Point
from ..objectives.closure import ClosureObjective, count_units
from .iteration import Outcome, Progress, iterate
from .policy import Policy
from .records import Iteration, StopReason
from .search import Quota, Search
from .settings import Settings, check_count

STATE_VERSION = 3
NO_RATE = (
    "SDARL has no learning rate, so it takes no scheduler: a line search finds each step. "
    "Remove the scheduler, or give it only your other optimizers"
)


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a run's state in the current version."""
    if (version := state.get("version")) not in range(1, STATE_VERSION + 1):
        raise ValueError(
            f"this is not an SDARL state of version {STATE_VERSION} or earlier (found {version}); "
            "if a newer torch_sdarl saved it, upgrade"
        )
    if version == STATE_VERSION:
        return dict(state)
    old = state["progress"]
    visited = old.get("visited", ())
    progress = Progress(
        iterations=old["iterations"],
        step_size=old["step_size"],
        stop_reason=old["stop_reason"],
        visited=tuple(support for support in visited if support != state["support"]),
        thresholding=not old.get("retired"),
    )
    obsolete = ("trail", "pool")
    kept = {name: value for name, value in state.items() if name not in obsolete}
    return kept | {"version": STATE_VERSION, "progress": vars(progress)}


def _policy(settings: Settings) -> Policy:
    """A closure is called once for each column of a model, and says nothing of its rows."""
    return Policy(
        settings,
        grows=settings.refine,
        exchanges=settings.refine,
        pool=16,
        widest_pool=0,
        ranks_by_curvature=False,
        first_stage=1,
        measures_costs=False,
        measured=0,
        detour=3,
        candidates=2,
        diminishing=0,
    )


class _Group(UserDict[str, Any]):
    """A view of a parameter group that explains the lack of a learning rate."""

    def __init__(self, group: Any) -> None:
        self.data = getattr(group, "data", group)

    def __missing__(self, key: str) -> Any:
        raise TypeError(NO_RATE) if key == "lr" else KeyError(key)


class SDARL(torch.optim.Optimizer):
    r"""Minimise a smooth loss with at most ``sparsity`` non-zero entries.

    Each :meth:`step` takes the dual variable :math:`d = -\nabla F(\beta)` from autograd, keeps the largest
    entries of :math:`\beta + \tau d` with the step :math:`\tau` from a line search, and minimises over them
    with ``torch.optim.LBFGS``. As with LBFGS, the closure is called many times, and must repeat: no
    minibatches and no dropout. One that does not gives a warning, and the stop reason ``"unrepeatable"``.
    Until :meth:`reset`, a step then only calls the closure once. If the second step finds the fault, it
    undoes the first, which fitted a single minibatch.

    Parameters
    ----------
    params : iterable of Tensor or of dict
        Parameters, or groups of them. A group may set its own ``sparsity``, shared by its tensors; None
        leaves it free. ``"feature_dim": 1`` makes it count slices along that dimension instead of entries,
        such as the input features of an ``nn.Linear`` with several outputs.
    sparsity : int
        The size for groups that set none. Changing a group's size later continues from the current point.
    initial_step : float or "auto"
        Where each line search starts. "auto" takes it from the curvature; the paper has 1.
    line_search : bool
        False always takes ``initial_step``, as SDAR and GSDAR do, and stops if that cycles.
    nu, sigma : float
        The step shrinks by ``nu`` until the loss falls by ``sigma`` times the first-order estimate.
    refine : bool
        Try exchanges when SDARL stops. It needs a single sparse group, and few free parameters.
    max_iter : int
        The most iterations at one size.

    Examples
    --------
    >>> import torch, torch_sdarl as ts
    >>> X = torch.randn(200, 30, generator=torch.Generator().manual_seed(0))
    >>> y = 3 * X[:, 4] - 2 * X[:, 17] + 1
    >>> head = torch.nn.Linear(30, 1)
    >>> groups = [{"params": [head.weight]}, {"params": [head.bias], "sparsity": None}]
    >>> optimizer = ts.SDARL(groups, sparsity=2)
    >>> def closure():
    ...     optimizer.zero_grad()
    ...     loss = torch.nn.functional.mse_loss(head(X)[:, 0], y)
    ...     loss.backward()
    ...     return loss
    >>> while not optimizer.converged:
    ...     loss = optimizer.step(closure)
    >>> optimizer.support
    tensor([ 4, 17])
    """

    def __init__(
        self,
        params: ParamsT,
        sparsity: int | None = None,
        *,
        initial_step: float | str = "auto",
        line_search: bool = True,
        nu: float = 0.9,
        sigma: float = 0.1,
        refine: bool = False,
        max_iter: int = 500,
    ) -> None:
        settings = Settings(initial_step, line_search, nu, sigma, refine, max_iter)
        defaults = {"sparsity": sparsity, "feature_dim": None, **vars(settings)}
        super().__init__(params, defaults)
        self._hooks: OrderedDict[int, Callable[[Iteration], None]] = OrderedDict()
        self._plan()
        self.reset()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__.setdefault("_hooks", OrderedDict())
        self.state["run"] = _migrated(self._run)  # type: ignore[index]
        self.param_groups = list(map(_Group, self.param_groups))  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        plain_groups = [_Group(group).data for group in self.param_groups]
        return {**super().__getstate__(), "param_groups": plain_groups}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        self.param_groups[-1] = _Group(self.param_groups[-1])  # type: ignore[call-overload]

    def reset(self) -> None:
        """Forget the run but keep the parameters, to go on after the closure or its data has changed."""
        self._run.clear()
        self._run.update(
            version=STATE_VERSION,
            sizes=self._sizes(),
            progress=vars(Progress()),
            support=[],
            solved=False,
            first_loss=0.0,
            history=[],
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run. Restore the parameters too; the steps that follow are those of an unbroken run."""
        state = _migrated(state_dict.get("state", {}).get("run", {}))
        super().load_state_dict({**state_dict, "state": {"run": state}})

    def state_dict(self) -> dict[str, Any]:
        """Return a snapshot of plain values, which ``torch.load`` reads with ``weights_only=True``."""
        saved = super().state_dict()
        return {**saved, "state": {"run": dict(self._run)}}

    @property
    def _run(self) -> dict[str, Any]:
        # Its values are replaced and never changed in place, so a shallow copy is a snapshot.
        return self.state["run"]  # type: ignore[index]

    @property
    def stop_reason(self) -> StopReason | None:
        """Why the search stopped, or None while it goes on."""
        if self._run.get("unrepeatable"):
            return StopReason.UNREPEATABLE
        reason = self._run["progress"]["stop_reason"]
        if not reason or self._run["sizes"] != self._sizes():
            return None
        return StopReason(reason)

    @property
    def converged(self) -> bool:
        """Whether the search has stopped, so that a loop on it always ends.

        If it stopped for any reason but convergence, a warning was given and :attr:`stop_reason` says why.
        """
        return self.stop_reason is not None

    @property
    def support(self) -> Tensor:
        """The chosen entries (or slices), numbered through the sparse parameters in order; sorted int64."""
        return index(self._run["support"])

    @property
    def history(self) -> list[Iteration]:
        """A record of each iteration so far."""
        return [Iteration.between(*row) for row in self._run["history"]]

    def register_iteration_hook(self, hook: Callable[[Iteration], None]) -> RemovableHandle:
        """Call ``hook(record)`` after each iteration, until ``remove()`` is called on the result."""
        handle = RemovableHandle(self._hooks)
        self._hooks[handle.id] = hook
        return handle

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Do one iteration and return the loss after it. If the closure raises, nothing is changed.

        An exchange follows a line search that did not move, so such an iteration makes two records.
        """
        if closure is None:
            raise TypeError(
                "SDARL.step needs a closure that computes the loss, calls backward() and returns it"
            )
        with torch.inference_mode(False), torch.no_grad(), np.errstate(all="ignore"):
            return self._step(closure)

    def _step(self, closure: Callable[[], Any]) -> Tensor:
        state = self._run
        quotas, settings = self._plan()
        objective = ClosureObjective(self.param_groups, closure, state["first_loss"])
        point = None if state.get("unrepeatable") else self._checked_point(objective)
        if point is None:
            # A trainer such as Lightning insists that every step calls its closure.
            loss, _ = objective.call()
            return objective.as_loss(float(loss))
        state.pop("start", None)
        if self.converged:
            return objective.as_loss(point.loss)
        # The first step is provisional: only the next closure can show that this one saw a minibatch.
        provisional = {}
        if not state["history"]:
            provisional["start"] = [p.detach().clone() for p in objective.params]
        same_sizes = state["sizes"] == self._sizes()
        progress = Progress(**state["progress"]) if same_sizes else Progress()
        search = Search(objective, quotas, _policy(settings))
        try:
            outcome = run(iterate(search, point, progress))
            point = outcome.moves[-1].point
        finally:
            objective.write(objective.positions(point.support), point.coef)
        state.update(provisional, sizes=self._sizes(), left_at=objective.fingerprint())
        self._record(outcome)
        reason = self.stop_reason
        if reason is not None and reason is not StopReason.CONVERGED:
            warn(f"SDARL did not converge: {reason.advice}", ConvergenceWarning)
        return objective.as_loss(point.loss)

    def _checked_point(self, objective: ClosureObjective) -> Point | None:
        """Return the parameters as a point; if the closure does not repeat, stop the run and return None."""
        state = self._run
        loss, gradient = objective.call()
        # If the parameters are as the last step left them, so must the loss be.
        untouched = state.get("left_at") == objective.fingerprint()
        if untouched and not objective.agrees(float(loss), state["history"][-1][2]):
            self._stop_as_unrepeatable(objective, state.get("start"))
            return None
        point = objective.current(state["support"])
        point.solved = state["solved"]
        if not state["history"]:
            state["first_loss"] = objective.calibrate(point.loss)
        if not objective.repeats(point, loss, gradient):
            self._stop_as_unrepeatable(objective, None)
            return None
        return point

    def _stop_as_unrepeatable(self, objective: ClosureObjective, start: list[Tensor] | None) -> None:
        """Stop the run, after undoing it if the parameters at its ``start`` are given."""
        outcome = "The parameters stay as they are"
        if start is not None:
            for p, value in zip(objective.params, start, strict=True):
                p.copy_(value)
            self.reset()
            outcome = "The parameters are back at their values before the first step"
        self._run.pop("start", None)
        self._run["unrepeatable"] = True
        advice = StopReason.UNREPEATABLE.advice
        warn(f"SDARL cannot converge: {advice}. {outcome}, and no step will change them", ConvergenceWarning)

    def _record(self, outcome: Outcome) -> None:
        state = self._run
        rows = []
        for point, kind, step_size, backtracks in outcome.moves:
            support = list(point.support)
            shown = outcome.progress.step_size
            searched = step_size is not None
            before = state["support"]
            rows.append([before, support, point.loss, shown, kind, backtracks, searched])
            state.update(support=support, solved=point.solved)
        state["progress"] = vars(outcome.progress)
        state["history"] = [*state["history"], *rows]
        for row in rows:
            for hook in list(self._hooks.values()):
                hook(Iteration.between(*row))

    def _sizes(self) -> list[int | None]:
        return [group["sparsity"] for group in self.param_groups]

    def _plan(self) -> tuple[list[Quota], Settings]:
        """Check the parameter groups, and read the sizes and the settings from them."""
        quotas = self._quotas()
        settings = self._shared_settings()
        if settings.refine and len(quotas) > 1:
            raise ValueError(f"refine=True needs one sparse parameter group, but there are {len(quotas)}")
        return quotas, settings

    def _quotas(self) -> list[Quota]:
        """Return a quota for each sparse group. Their units are numbered one group after another."""
        quotas = []
        start = 0
        for group in self.param_groups:
            _check_group(group)
            if group["sparsity"] is None:
                continue
            size = check_count("sparsity", group["sparsity"], 0)
            units = count_units(group)
            if size > units:
                raise ValueError(
                    f"sparsity is {size}, but its parameter group has only {units} to choose from"
                )
            group["sparsity"] = size  # A saved state holds plain values only.
            quotas.append(Quota(start, start + units, size))
            start += units
        if not quotas:
            raise ValueError("no parameter group has a sparsity; pass sparsity=K, or use torch.optim.LBFGS")
        return quotas

    def _shared_settings(self) -> Settings:
        distinct = {_settings_of(group) for group in self.param_groups}
        if len(distinct) > 1:
            raise ValueError(
                "parameter groups share one search, so they may differ only in sparsity and feature_dim"
            )
        return distinct.pop()


def _check_group(group: dict[str, Any]) -> None:
    """Raise if a scheduler has touched the group, or if one of its parameters cannot be optimised."""
    if "initial_lr" in group:
        raise TypeError(NO_RATE)
    for p in group["params"]:
        if not (p.is_floating_point() and p.requires_grad):
            raise ValueError(
                f"SDARL needs real parameters that require grad, but got a {p.dtype} tensor "
                f"of shape {tuple(p.shape)} with requires_grad={p.requires_grad}"
            )


def _settings_of(group: dict[str, Any]) -> Settings:
    values = {field.name: group[field.name] for field in fields(Settings)}
    return Settings(**values)
