"""Prints by how many MiB one call of each oracle raises the peak resident memory. Linux only."""

import ctypes
import json
import re
from pathlib import Path

import numpy as np
import torch
from torch import nn

from rsnag.torch import TorchObjective

LAYERS, WIDTH, ROWS = 64, 64, 8192
M_MMAP_THRESHOLD = -3


def mebibytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def rise(rows, oracle):
    X = torch.randn(rows, WIDTH)
    site = TorchObjective(network, nn.MSELoss(), X, X, batch_size=rows, oracle=oracle)
    x = site.start()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = mebibytes("VmRSS")
    if oracle == "forward":
        site.directional_derivatives(x, [np.ones_like(x)])
    else:
        site.value_and_gradient(x)
    return round(mebibytes("VmHWM") - before)


ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 2**16)  # freed tensors then go back to the system
torch.set_num_threads(1)
network = nn.Sequential(*(m for _ in range(LAYERS) for m in (nn.Linear(WIDTH, WIDTH), nn.Tanh())))
for oracle in ("forward", "backward"):
    rise(8, oracle)  # what PyTorch loads on first use is not counted
print(json.dumps({oracle: rise(ROWS, oracle) for oracle in ("forward", "backward")}))
