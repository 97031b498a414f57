from tests.stores import no_database, store  # noqa: F401
