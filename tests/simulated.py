"""An accelerator that computes on the CPU, but is as strict as a real one, and counts what it is asked to do.

Importing this module registers the device ``sim:0`` for the rest of the process, through an experimental hook
of torch's. It has no sparse tensors, streams or collectives.
"""

from collections import Counter
from types import SimpleNamespace

import torch
from torch.utils._mode_utils import no_dispatch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
torch.sim.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.autograd.set_multithreading_enabled(False)

DEVICE, CPU = torch.device("sim", 0), torch.device("cpu")
# ``operators`` counts kernels by name. ``largest`` holds the most entries of each type that one of them made.
# ``unordered`` names those whose result would vary on CUDA, and ``chain`` is the most terms added in turn.
STATE = SimpleNamespace()
# The size of these operators' results depends on the data, so the host waits for them.
WAITING = {"nonzero", "_unique2", "unique_consecutive", "bincount", "equal", "masked_select"}
NO_KERNEL = {
    "empty",
    "empty_strided",
    "new_empty",
    "empty_like",
    "new_empty_strided",
    "_unsafe_view",
    "resize_",
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# On CUDA these add floats in an order that varies. The second kind do so with the index at that argument.
SCANS = {"cumsum", "logcumsumexp", "histc", "_embedding_bag"}
ATOMIC = {"index_add": 2, "scatter_add": 2, "scatter_reduce": 2, "put": 1}


def reset(float64=True):
    vars(STATE).update(float64=float64, operators=Counter(), largest=Counter(), read_backs=0, uploads=0)
    vars(STATE).update(unordered=set(), chain=0)


reset()


class Remote(torch.Tensor):
    """A tensor on the simulated device, whose values are in ``held``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype == torch.float64 and not STATE.float64:
            raise TypeError("this device has no float64")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = cls._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return dispatch(operator, *args, **kwargs or {})

    # torch implements the rest in C++ on raw memory, which this tensor lacks.
    def tolist(self):
        return self.detach().cpu().tolist()

    def __getitem__(self, key):
        return super().__getitem__(torch.tensor(key, device=CPU) if isinstance(key, list) else key)

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def __repr__(self):
        return f"Remote({self.held})"

    def __format__(self, spec):
        return repr(self) if self.ndim else format(self.item(), spec)


def _account(operator, args, tensors, stays):
    """Count the call, or refuse it if its operands are on two devices in a way that CUDA does not allow."""
    name, hosts = operator.overloadpacket.__name__, [each for each in tensors if not isinstance(each, Remote)]
    if name in ("copy_", "_to_copy") and (hosts or not stays):
        upward = isinstance(args[0], Remote) if name == "copy_" else stays
        STATE.uploads, STATE.read_backs = STATE.uploads + upward, STATE.read_backs + (not upward)
        return
    if name in INDEXING and isinstance(args[0], Remote):
        hosts = [each for each in hosts if each.ndim and not any(each is index for index in args[1])]
    elif torch.Tag.pointwise in operator.tags or "fill" in name:
        hosts = [each for each in hosts if each.ndim or (operator._schema.is_mutable and each is args[0])]
    if hosts:
        raise RuntimeError(f"{operator} got tensors on both sim:0 and cpu")
    STATE.read_backs += name in WAITING or name == "_local_scalar_dense"
    if not (operator.is_view or name in NO_KERNEL or name == "_local_scalar_dense"):
        STATE.operators[name] += 1


def _note_order(operator, args, kwargs):
    """Record how CUDA would order the additions of this call on plain tensors."""
    name = operator.overloadpacket.__name__.rstrip("_")
    if not (args and isinstance(args[0], torch.Tensor) and args[0].is_floating_point()):
        return
    if name in SCANS:
        STATE.unordered.add(name)
    elif name in ATOMIC:
        index = args[ATOMIC[name]]
        lines = index.movedim(args[1], -1).flatten(0, -2) if index.ndim > 1 else index[None]
        # Two terms give one sum in either order.
        if max(map(_most_repeats, lines[:, None])) > 2:
            STATE.unordered.add(name)
    elif name == "index_put" and (any(args[3:]) or kwargs.get("accumulate")):
        STATE.chain = max(STATE.chain, _most_repeats(torch.stack(args[1])))


def _most_repeats(indices):
    """Return how often the commonest column of ``indices`` occurs."""
    return int(indices.unique(dim=1, return_counts=True)[1].max()) if indices.numel() else 0


def dispatch(operator, *args, **kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    stays = kwargs.get("device") is None or kwargs["device"].type == "sim"
    _account(operator, args, tensors, stays)
    plain, keywords = tree_map_only(Remote, lambda each: each.held, (args, kwargs))
    _note_order(operator, plain, keywords)
    if kwargs.get("device") is not None or not tensors:
        keywords["device"] = CPU

    def wrapped(result):
        if not isinstance(result, torch.Tensor):
            return result
        for given in tensors if operator._schema.is_mutable else ():
            if getattr(given, "held", given) is result:
                if given.shape != result.shape or given.stride() != result.stride():
                    with no_dispatch():
                        given.data = Remote(result)
                return given
        if not stays:
            return result
        if not operator.is_view:
            STATE.largest[result.dtype] = max(STATE.largest[result.dtype], result.numel())
        # A view is an inference tensor just if its base is.
        with torch.inference_mode(
            tensors[0].is_inference() if operator.is_view else torch.is_inference_mode_enabled()
        ):
            return Remote(result)

    return tree_map(wrapped, operator(*plain, **keywords))


# The registrations last as long as these objects do.
FALLBACKS, FACTORIES = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
FALLBACKS.fallback(dispatch, "PrivateUse1")
FALLBACKS.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
for factory in ("arange", "arange.start", "arange.start_step", "eye", "eye.m"):
    packet, _, overload = factory.partition(".")
    own = getattr(getattr(torch.ops.aten, packet), overload or "default")
    FACTORIES.impl(own, lambda *args, own=own, **kwargs: dispatch(own, *args, **kwargs), "PrivateUse1")
