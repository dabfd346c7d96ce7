"""What the benchmark fine-tunes: a sentence encoder on texts, and ResNet-18 on digits."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
import torch
import transformers
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import default_collate

from rsnag_common.errors import InputError

_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_RESNET = "timm/resnet18.a1_in1k"
_TOKENS = 32
_PIXELS = 32

_TIMM_NAMES = (
    (r"^conv1", "embedder.embedder.convolution"),
    (r"^bn1", "embedder.embedder.normalization"),
    (r"^layer(\d)\.", lambda found: f"encoder.stages.{int(found[1]) - 1}.layers."),
    (r"\.conv(\d)", lambda found: f".layer.{int(found[1]) - 1}.convolution"),
    (r"\.bn(\d)", lambda found: f".layer.{int(found[1]) - 1}.normalization"),
    (r"downsample\.0", "shortcut.convolution"),
    (r"downsample\.1", "shortcut.normalization"),
)

Rows = list[dict[str, Any]]


class HeadedEncoder(nn.Module):
    """A linear head on an encoder's mean output."""

    def __init__(self, encoder: nn.Module, width: int, classes: int, bfloat16: bool) -> None:
        super().__init__()
        self.encoder = encoder
        self.head = nn.Linear(width, classes)
        self.is_narrow = bfloat16

    def features(self, **inputs: Tensor) -> Tensor:
        with torch.autocast("cpu", enabled=self.is_narrow):
            output = self.encoder(**inputs)
        if "attention_mask" not in inputs:
            return torch.flatten(output.pooler_output, 1).float()
        mask = inputs["attention_mask"][..., None]
        return torch.sum(output.last_hidden_state.float() * mask, 1) / mask.sum(1)

    def forward(self, labels: Tensor, **inputs: Tensor) -> Tensor:
        return nn.functional.cross_entropy(self.head(self.features(**inputs)), labels)


@dataclass(frozen=True)
class TuningTask:
    build: Callable[[], HeadedEncoder]
    sites: list[Rows]
    test: Rows
    collate: Callable[[Rows], Any]


def texts(files: Mapping[str, Path], bfloat16: bool) -> TuningTask:
    if not {"train", "test"} <= set(files):
        raise InputError(
            "--data must be a folder with train.parquet and test.parquet, whose columns are text, "
            "label and, in train.parquet, site."
        )
    tokenizer = transformers.AutoTokenizer.from_pretrained(_ENCODER)
    train, test = (pq.read_table(files[name]).to_pydict() for name in ("train", "test"))

    def rows(table: dict[str, list[Any]]) -> Rows:
        ids = tokenizer(table["text"], truncation=True, max_length=_TOKENS)["input_ids"]
        return [{"input_ids": i, "labels": y} for i, y in zip(ids, table["label"], strict=True)]

    def build() -> HeadedEncoder:
        encoder = transformers.AutoModel.from_pretrained(_ENCODER, add_pooling_layer=False)
        return HeadedEncoder(encoder, encoder.config.hidden_size, max(train["label"]) + 1, bfloat16)

    sites = _dealt(rows(train), train["site"])
    return TuningTask(build, sites, rows(test), transformers.DataCollatorWithPadding(tokenizer))


def toy(bfloat16: bool) -> TuningTask:
    """A tiny untrained encoder, and rows in which each class favours its own tokens."""
    random = np.random.default_rng(0)
    labels = random.integers(4, size=400)
    tokens = 4 * labels[:, None] + random.integers(6, size=(400, 6))
    rows = [
        {"input_ids": torch.tensor(ids), "attention_mask": torch.ones(6), "labels": int(label)}
        for ids, label in zip(tokens, labels, strict=True)
    ]
    sizes: dict[str, Any] = {"vocab_size": 20, "hidden_size": 16, "intermediate_size": 32}
    config = transformers.BertConfig(
        num_hidden_layers=1, num_attention_heads=2, initializer_range=0.2, **sizes
    )

    def build() -> HeadedEncoder:
        return HeadedEncoder(transformers.AutoModel.from_config(config), 16, 4, bfloat16)

    sites = _dealt(rows[:300], _skewed(labels[:300]))
    return TuningTask(build, sites, rows[300:], default_collate)


def digits(bfloat16: bool) -> TuningTask:
    """scikit-learn's digits, enlarged. Every fourth is held out."""
    found = load_digits()
    images = torch.tensor(found.images, dtype=torch.float32)[:, None] / 4 - 2
    images = nn.functional.interpolate(images, _PIXELS, mode="bilinear").expand(-1, 3, -1, -1)
    rows = [
        {"pixel_values": x, "labels": int(y)} for x, y in zip(images, found.target, strict=True)
    ]
    train = [row for index, row in enumerate(rows) if index % 4]
    sites = _dealt(train, _skewed(np.array([row["labels"] for row in train])))
    return TuningTask(
        lambda: HeadedEncoder(_resnet(), 512, 10, bfloat16), sites, rows[::4], default_collate
    )


def _resnet() -> nn.Module:
    """timm's weights in transformers' ResNet, which needs no torchvision."""
    weights = {}
    for name, tensor in load_file(hf_hub_download(_RESNET, "model.safetensors")).items():
        for pattern, replacement in _TIMM_NAMES:
            name = re.sub(pattern, replacement, name)
        if not name.startswith("fc."):
            weights[name] = tensor
    shape: dict[str, Any] = {"depths": [2] * 4, "hidden_sizes": [64, 128, 256, 512]}
    network: nn.Module = transformers.AutoModel.from_config(
        transformers.ResNetConfig(layer_type="basic", **shape)
    )
    network.load_state_dict(weights)
    return network


def _skewed(labels: Any) -> list[int]:
    """Half of the rows go to one of four sites by their label, and the others at random."""
    random = np.random.default_rng(0)
    anywhere = random.integers(4, size=len(labels))
    return list(np.where(random.random(len(labels)) < 0.5, labels % 4, anywhere))


def _dealt(rows: Rows, sites: list[int]) -> list[Rows]:
    pairs = list(zip(rows, sites, strict=True))
    return [[row for row, at in pairs if at == site] for site in sorted(set(sites))]
