"""The ``dcr`` command. Only the command that runs is imported, so that --help is quick."""

import argparse
import io
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from dcr_lightning._cli import configs

# Each has a module here, with add_arguments(parser) and run(args).
_COMMANDS = {
    "solve": "solve for a graph and a table of observations",
    "unmix": "find the cell types in each spot of a tissue, or the materials in each pixel",
    "inspect": "show what a graph file holds, and what is dropped or merged",
    "reproduce": "run the paper's experiments",
}
_LIGHTNING_COMMANDS = {
    "fit": "train a reconstruction",
    "validate": "score a reconstruction",
    "test": "score a reconstruction and report on it",
    "predict": "solve new observations with a stored pseudoinverse",
}
# torch has no class of errors for memory that runs out on the host.
_OUT_OF_MEMORY = re.compile("can't allocate memory|not enough memory|out of memory|bad_alloc")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = list(sys.argv[1:] if argv is None else argv)
    command = args[0] if args else None
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")  # A console may lack a node's letters.
    try:
        if command in _LIGHTNING_COMMANDS:
            args = configs.resolved(args)
            import_module(f"{__name__}.lightning").run(args)
            return 0
        options = _parser(command).parse_args(_with_signed_values(args))
        with _plain_warnings(), _orderly_termination():
            return int(import_module(f"{__name__}.{options.command}").run(options))
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _OUT_OF_MEMORY.search(str(error)):
            raise
        print("error: there is not enough memory for this problem", file=sys.stderr)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 1


def _with_signed_values(args: list[str]) -> list[str]:
    """argparse would take the -inf or the -1e-3 after a bound for another flag."""
    joined: list[str] = []
    for arg in args:
        if joined[-1:] in (["--lower"], ["--upper"]) and re.match(r"(?i)-(inf|\.?\d)", arg):
            arg = f"{joined.pop()}={arg}"
        joined.append(arg)
    return joined


def _parser(command: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dcr",
        description="Laplacian-regularized nonnegative least squares.",
        epilog=f"{', '.join(_LIGHTNING_COMMANDS)} take --config with a YAML file, or with the "
        f"name of one that is included: {', '.join(configs.shipped())}.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in (_COMMANDS | _LIGHTNING_COMMANDS).items():
        subparser = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        if name == command:
            import_module(f"{__name__}.{name}").add_arguments(subparser)
    return parser


@contextmanager
def _orderly_termination() -> Iterator[None]:
    """Unwind on SIGTERM, so that no half-written file stays behind."""

    def stop(number: int, _: object) -> None:
        print("terminated", file=sys.stderr)
        sys.exit(128 + number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, without the place in the source that raised it."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
