"""Two worker processes train one small network over gRPC, each on its own half of the digits."""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import rsnag
from rsnag.torch import TorchObjective

X, y = load_digits(return_X_y=True)
X, X_test, y, y_test = map(torch.tensor, train_test_split(X / 16, y, random_state=0))

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))
sites = [TorchObjective(network, nn.CrossEntropyLoss(), X[k::2], y[k::2]) for k in range(2)]

result = rsnag.minimize(sites, backend="grpc", l2=1e-4, max_rounds=150)

# The network now holds the result.
accuracy = (network(X_test.float()).argmax(dim=1) == y_test).float().mean()
print(f"held-out accuracy: {accuracy:.3f}")
print(f"bytes sent up: {result.traffic['bytes_up']}")
