"""The fitted model as a torch module."""

from torch import Tensor, nn


class SparseLinear(nn.Module):
    """A linear layer that reads only the columns in ``support``.

    ``weight`` is (k,) with a 0-d ``bias``, or (k, outputs) with ``bias`` (outputs,).
    """

    support: Tensor

    def __init__(self, in_features: int, support: Tensor, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.in_features = in_features
        self.register_buffer("support", support)
        self.weight = nn.Parameter(weight)
        self.bias = nn.Parameter(bias)

    def forward(self, X: Tensor) -> Tensor:
        return X.index_select(-1, self.support).to(self.weight.dtype) @ self.weight + self.bias
