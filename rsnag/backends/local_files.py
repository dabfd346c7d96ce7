"""Deals a command's data files out to workers."""

from collections.abc import Sequence
from pathlib import Path

from rsnag_common.errors import InputError
from rsnag_server.options import check_workers
from rsnag_worker.readers import DETECT, FileFormat
from rsnag_worker.sources import FileSource

DEFAULT_WORKERS = 4


def file_sources(
    paths: Sequence[Path], workers: int | None, file_format: FileFormat = DETECT
) -> list[FileSource]:
    """One file is cut into `workers` runs of rows. Several files are one shard each."""
    if len(paths) == 1:
        count = DEFAULT_WORKERS if workers is None else workers
        check_workers(count)
        return [
            FileSource(part_name(paths[0].name, k, count), paths[0], (k, count), file_format)
            for k in range(count)
        ]
    if workers not in (None, len(paths)):
        raise InputError(
            f"--workers {workers} does not fit {len(paths)} files, which are one shard each. "
            "Leave --workers out."
        )
    for index, path in enumerate(paths):
        if path.resolve() in map(Path.resolve, paths[:index]):
            raise InputError(f"{path} is given twice. Each shard may take part once.")
    distinct = len({path.name for path in paths}) == len(paths)
    return [FileSource(p.name if distinct else str(p), p, None, file_format) for p in paths]


def part_name(name: str, index: int, count: int) -> str:
    return name if count == 1 else f"{name}[{index + 1}/{count}]"
