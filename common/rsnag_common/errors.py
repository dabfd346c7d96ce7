"""The failures that users see. Each message names the place, the cause and the cure."""


class RsnagError(Exception):
    """Base of every error that rsnag raises on purpose."""

    exit_status = 1


class InputError(RsnagError, ValueError):
    """A file, option or argument cannot be used as given.

    `redacted` names the column and the rule but no value, path or line. It is all that leaves a
    site that has a policy.
    """

    exit_status = 2

    def __init__(self, *args: object, redacted: str = "") -> None:
        super().__init__(*args)
        self.redacted = redacted


class RunError(RsnagError, RuntimeError):
    """A run that was set up correctly could not finish."""


class Resumable(RunError):
    """The run can be resumed once the cause is mended, so its workers are told to wait."""


class ProtocolError(RunError):
    """The other end sent a message that breaks the protocol."""


def printable(text: str, limit: int = 200) -> str:
    """Words from the other end, without the control characters that could forge a log line."""
    return "".join(c if c.isprintable() else " " for c in text[:limit])
