"""Errors whose message is all that a user needs: the commands print it without a traceback."""

import re
import sys
import warnings
from collections.abc import Callable
from typing import Any

HIDDEN = "***"
#: The login of a URI. A bucket has no port, so there a secret with an unescaped slash is found too.
PASSWORD = re.compile(
    r"(?P<scheme>(?P<bucket>s3|gs|gcs)|[a-z][a-z0-9]{0,15})://(?P<user>[^\s:/@]*):"
    r"(?P<secret>(?(bucket)[^\s@]|[^\s@/])*(?:@[^\s/@?]*)*)@",
    re.IGNORECASE,
)
#: Azure's shared access signature.
SIGNATURE = re.compile(r"(?<=[?&])sig=(?P<secret>[^\s&'\"]+)")


def without_secrets(text: str) -> str:
    """The text with `***` for the secret of each URI in it."""
    if "://" not in text:
        return text
    return SIGNATURE.sub(f"sig={HIDDEN}", PASSWORD.sub(rf"\g<scheme>://\g<user>:{HIDDEN}@", text))


class TncnError(Exception):
    """Base of every error that names its own cause."""

    exit_status = 1

    def __init__(self, *args: object) -> None:
        super().__init__(*(without_secrets(arg) if isinstance(arg, str) else arg for arg in args))


class UserError(TncnError):
    """A mistake in a flag, a config or an input file."""

    exit_status = 2


class DataError(UserError):
    """An input file, shard folder or stored run that is missing, damaged or ambiguous."""


class RunError(TncnError):
    """A fault that stopped a run and that a restart would not cure."""


class Interrupted(TncnError):
    """The run saved its position and stopped, because a signal asked it to."""

    exit_status = 130


class InputWarning(UserWarning):
    """Input was read, but perhaps not as it was meant, or not all of it."""


def exit_status_of(command: Callable[[], object]) -> int:
    """Run a command; print a named error as one message and return the exit status."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, InputWarning):
            print(f"warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *where, **more)

    warnings.showwarning = show
    try:
        command()
    except TncnError as error:
        print(f"{'stopped' if isinstance(error, Interrupted) else 'error'}: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("stopped", file=sys.stderr)
        return Interrupted.exit_status
    finally:
        warnings.showwarning = usual
    return 0
