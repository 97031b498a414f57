"""`loadfc override`. It starts no Prefect server, so that the gate is not lost waiting for one."""

from argparse import Namespace

from deployments.service.prefect_server.connection import configure_prefect
from loadfc.errors import LoadfcError
from storage.store import Store
from tasks.secrets import redact
from tasks.settings.settings_file import read_settings


def override(arguments: Namespace) -> int:
    settings = read_settings(arguments.config)
    configure_prefect(Store.open(settings.store, to_read=True))
    from flows.override import enter  # Prefect reads its settings on import

    try:
        enter(
            settings,
            lambda line: print(redact(line), flush=True),
            arguments.site,
            (arguments.start, arguments.end),
            {"add": arguments.add_mw, "set": arguments.set_mw, "scale": arguments.scale},
            arguments.reason,
            arguments.by,
            arguments.withdraw,
            yes=arguments.yes,
            as_of=arguments.as_of,
        )
    except KeyboardInterrupt:  # unlike other commands, this one is not safe to repeat
        raise LoadfcError("Interrupted. If the table `overrides` has the entry, the next run publishes it.") from None
    return 0
