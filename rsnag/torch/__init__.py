"""PyTorch modules as sites for `rsnag.minimize`."""

try:
    import torch  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "rsnag.torch needs PyTorch, which is an extra: `pip install 'rsnag[torch]'`.", name="torch"
    ) from error

from rsnag.torch.fine_tuning import FineTuning, apply
from rsnag.torch.objective import TorchObjective

__all__ = ["FineTuning", "TorchObjective", "apply"]
