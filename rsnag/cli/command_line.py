"""The command that made a run's results, written out again for its report."""

import shlex
from collections.abc import Mapping
from typing import Any

_LEFT_OUT = (
    *("token_file", "tls_cert", "tls_key", "tls_ca", "insecure", "listen", "metrics"),
    *("ray_address", "ray_options", "out", "resume", "overwrite"),
)
"""Flags that change no result. Some hold secrets, or say where those are."""


class CommandLine(str):
    """A command's parameter of this type is no flag: `grouped` fills it in."""

    @classmethod
    def of(cls, name: str, given: Mapping[str, Any]) -> "CommandLine":
        """`given` has the parameters that are not at their defaults."""
        words = ["rsnag", name]
        for key, value in given.items():
            if key in _LEFT_OUT or value is None:
                continue
            flag = key.replace("_", "-")
            if key == "data":
                words += map(str, value)
            elif isinstance(value, bool):
                words.append(f"--{flag}" if value else f"--no-{flag}")
            else:
                for each in value if isinstance(value, list) else [value]:
                    words += [f"--{flag}", str(each)]
        return cls(" ".join(map(_quoted, words)))


def _quoted(word: str) -> str:
    """As a shell needs it, and legible: a formula's own quotes go inside double ones if safe."""
    if "'" in word and not set(word) & set('"$`\\!'):
        return f'"{word}"'
    return shlex.quote(word)
