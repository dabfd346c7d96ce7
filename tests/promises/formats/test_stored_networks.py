"""A fine-tuned model and its checkpoint, as release 0.3 stored them. Run this file to record."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

import rsnag

torch = pytest.importorskip("torch")
nn = torch.nn

STORED = Path(__file__).with_name("networks")
OPTIONS = {"epochs": 2, "rank": 12, "local_steps": 2}


def pretrained():
    layers = nn.Conv1d(2, 3, 2), nn.Flatten(), nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 2)
    module, stream = nn.Sequential(*layers), np.random.RandomState(0)
    for parameter in module.parameters():
        parameter.data = torch.tensor(stream.randint(-8, 9, parameter.shape) / 16).float()
    return module


def site():
    X = np.random.RandomState(1).randint(-8, 9, (32, 2, 3)) / 4
    rows = X, (X[:, 0, 0] > 0).astype(np.int64)
    return rsnag.torch.FineTuning(pretrained(), rows, loss=nn.CrossEntropyLoss())


def weights(module):
    return nn.utils.parameters_to_vector(module.parameters()).detach().numpy()


def test_the_stored_model_gives_the_weights_that_its_run_ended_with():
    expected = np.load(STORED / "weights.npy")
    assert np.abs(expected - weights(pretrained()))[:12].max() > 1e-3
    np.testing.assert_allclose(
        weights(rsnag.torch.apply(pretrained(), STORED)), expected, atol=1e-6
    )


def test_the_stored_checkpoint_goes_on_to_that_model(tmp_path):
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    resumed, seen = site(), []
    rsnag.minimize([resumed], out=tmp_path, resume=True, callback=seen.append, **OPTIONS)
    assert seen[0].round == 2
    np.testing.assert_allclose(weights(resumed.module), np.load(STORED / "weights.npy"), atol=0.01)


if __name__ == "__main__":
    STORED.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as out:
        rsnag.minimize([site()], out=out, callback=lambda seen: seen.round == 1, **OPTIONS)
        shutil.copy(Path(out, "checkpoint.npz"), STORED)
        rsnag.minimize([whole := site()], out=out, resume=True, **OPTIONS)
        shutil.copy(Path(out, "model.npz"), STORED)
        np.save(STORED / "weights.npy", weights(whole.module))
