"""The `loadfc` command. Beyond the library, it imports only what the chosen command needs."""

import logging
import os
import runpy
import signal
import sys
from importlib import import_module
from pathlib import Path


def main(argv: list[str] | None = None) -> int:
    """Run a command. The exit status is 0 on success, 1 on failure, and 2 for bad usage, settings or input files."""
    # The matrices are small and the sites run side by side, so more threads would only slow them down.
    for pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(pool, "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:  # The check is loaded by its path, because `flows` itself may be hidden.
        runpy.run_path(str(Path(__file__).parents[2] / "flows" / "name_clashes.py"))["check_package_names"]()
    except ImportError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    # These are imported late, because NumPy reads those variables on import.
    from deployments.cli.arguments import make_parser
    from deployments.cli.console import exit_status
    from loadfc.errors import LoadfcError
    from tasks.secrets import redact

    arguments = make_parser().parse_args(argv)
    module, function = arguments.handler.split(":")
    store_warnings = logging.StreamHandler()
    store_warnings.setFormatter(logging.Formatter("warning: %(message)s"))
    logging.getLogger("storage").addHandler(store_warnings)
    try:
        status = int(getattr(import_module(f"deployments.cli.commands.{module}"), function)(arguments))
        sys.stdout.flush()
        return status
    except LoadfcError as error:
        print(f"error: {redact(str(error))}", file=sys.stderr)
        return exit_status([error])
    except KeyboardInterrupt:
        print("Interrupted. Nothing stored was lost, and the command is safe to repeat.", file=sys.stderr)
        return 1
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    finally:
        logging.getLogger("storage").removeHandler(store_warnings)
