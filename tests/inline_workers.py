"""A stand-in for a worker process. Forking costs more than most tests' work, so tests of other rules use this."""

import multiprocessing
import os
import pickle

from tasks.run.processes import ChunkReport


class InlineChunk:
    """Does a chunk's work at once. The items and the results are copied, so nothing else passes between stages."""

    def __init__(self, work, items, deadline):
        results = {key: copied(result) for key, result in work(copied(items), lambda key: None)}
        self.report = ChunkReport(results, ran_on=f"this machine, process {os.getpid()}")
        self.connection, other_end = multiprocessing.Pipe(duplex=False)
        other_end.close()

    def done(self):
        return True

    def cancel(self):
        self.connection.close()


def copied(value):
    return pickle.loads(pickle.dumps(value))
