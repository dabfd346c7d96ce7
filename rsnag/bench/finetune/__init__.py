"""Accuracy against bytes when a pretrained network is fine-tuned across sites."""

import importlib.util

from rsnag.bench.harness import Bench, Row, tracked
from rsnag_common.errors import InputError

_CLOSEST = ("lora", "subspace")
_ON_DIGITS = ("pooled", "head", "subspace")


def run(
    bench: Bench,
    seed: list[int] | None = None,
    learning_rate: float | None = None,
    bfloat16: bool = False,
) -> None:
    if missing := [n for n in ("torch", "transformers", "peft") if not importlib.util.find_spec(n)]:
        raise InputError(f"This benchmark needs more: `pip install {' '.join(missing)}`.")
    import transformers

    from rsnag.bench.finetune import tasks
    from rsnag.bench.finetune.contenders import CONTENDERS, cpu_rows

    known = [*CONTENDERS, *(f"digits-{name}" for name in _ON_DIGITS), "cpu"]
    if unknown := [name for name in bench.only if name not in known]:
        raise InputError(f"--only must be one of {', '.join(known)}, not {unknown[0]!r}.")
    transformers.utils.logging.set_verbosity_error()
    transformers.utils.logging.disable_progress_bar()

    def task_of(name: str) -> tasks.TuningTask:
        if bench.quick:
            return tasks.toy(bfloat16)
        return tasks.digits(bfloat16) if "digits" in name else tasks.texts(bench.files, bfloat16)

    def seeds_of(name: str) -> list[int]:
        return seed or ([0, 1, 2] if name in _CLOSEST and not bench.quick else [0])

    names = bench.only or [name for name in known if not (bench.quick and "digits" in name)]
    runs = [(name, each) for name in names if name != "cpu" for each in seeds_of(name)]
    rows: list[Row] = []
    for name, each in tracked("Fine-tuning", runs, len(runs)):
        tuned = CONTENDERS[name.removeprefix("digits-")](task_of(name), each, learning_rate)
        rows.append(
            {
                "run": name,
                "seed": each,
                "values": tuned.values,
                "MB a site": tuned.site_bytes and tuned.site_bytes / 1e6,
                "accuracy %": f"{100 * tuned.accuracy:.1f}",
                "loss": tuned.loss,
            }
        )
    if rows:
        bench.table("finetune", rows)
    if "cpu" in names:
        bench.table("finetune-cpu", cpu_rows(task_of("cpu")))
