"""The fitted model as a torch module."""

import torch
from torch import Tensor, nn

from ..design import as_design
from ..numerics import HOST


class SparseLinear(nn.Module):
    """A linear layer that reads only the columns in ``support``.

    It maps (..., in_features) to the linear predictor ``X[..., support] @ weight + bias``.

    Parameters
    ----------
    in_features : int
    support : Tensor
        (k,) int64 columns.
    weight, bias : Tensor
        (k,) and 0-d for one output, whose dimension is then dropped; else (k, outputs) and (outputs,).

    Examples
    --------
    >>> head = SparseLinear(4, torch.tensor([1, 3]), torch.tensor([2.0, -1.0]), torch.tensor(0.5))
    >>> head(torch.tensor([[9.0, 1.0, 9.0, 3.0]])).tolist()
    [-0.5]
    """

    support: Tensor

    def __init__(self, in_features: int, support: Tensor, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.in_features = in_features
        self.register_buffer("support", support)
        self.weight = nn.Parameter(weight)
        self.bias = nn.Parameter(bias)

    def forward(self, X: Tensor) -> Tensor:
        """Return the predictor, in the wider of X's and the weights' types."""
        if not isinstance(X, Tensor):
            raise TypeError(f"the model takes a tensor, not {type(X).__name__}; fit.predict takes any X")
        if X.ndim == 0 or X.shape[-1] != self.in_features:
            raise ValueError(f"X has shape {tuple(X.shape)}, but the model takes {self.in_features} columns")
        if X.layout == torch.strided:
            columns = X.index_select(-1, self.support)
        else:
            columns = as_design(X).columns(self.support.to(HOST)).T
        dtype = torch.promote_types(X.dtype, self.weight.dtype)
        return columns.to(dtype) @ self.weight.to(dtype) + self.bias.to(dtype)

    def dense_weight(self) -> Tensor:
        """Return the weights of all columns, (in_features,) or (in_features, outputs)."""
        weight = self.weight.detach()
        return weight.new_zeros(self.in_features, *weight.shape[1:]).index_copy_(0, self.support, weight)

    def to_linear(self) -> nn.Linear:
        """Return an equal ``nn.Linear``. It keeps the output dimension even if that is one."""
        # Built on the meta device, it draws no random numbers.
        linear = nn.Linear(self.in_features, self.bias.numel(), device="meta")
        weight = self.dense_weight().reshape(self.in_features, -1)
        linear.weight = nn.Parameter(weight.T.contiguous())
        linear.bias = nn.Parameter(self.bias.detach().reshape(-1).clone())
        return linear

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, used={len(self.support)}, outputs={self.bias.numel()}"
