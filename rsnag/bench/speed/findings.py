"""A row of the speed benchmark's table."""

from rsnag.bench.harness import Row


def finding(
    measure: str, ours: str, against: str | None = None, result: float | None = None
) -> Row:
    """A measure, what it is set against, and their ratio."""
    return {"measure": measure, "measured": ours, "against": against, "result": result}
