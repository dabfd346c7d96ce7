"""Writes the public Python interface as JSON: each name, with its parameters if it is called."""

import importlib.util
import inspect
import json
import sys
from pathlib import Path

import rsnag


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in found
    ]


public = {name: getattr(rsnag, name) for name in rsnag.__all__}
if importlib.util.find_spec("torch"):
    public["torch.TorchObjective"] = rsnag.torch.TorchObjective
described = {}
for name, thing in public.items():
    described[name] = parameters(thing)
    if inspect.isclass(thing):
        for member in (each for each in dir(thing) if not each.startswith("_")):
            described[f"{name}.{member}"] = parameters(getattr(thing, member))
Path(sys.argv[1]).write_text(json.dumps(described))
