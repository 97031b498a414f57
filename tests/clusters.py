"""A real Dask cluster on loopback."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager


@contextmanager
def dask_cluster(folder, worker_count, **workers_env):
    """A scheduler's address, and its worker processes."""
    from distributed import Client

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--nthreads", "1", "--no-nanny", *local]
    options = {"cwd": folder, "stderr": subprocess.DEVNULL, "env": os.environ | workers_env}
    cluster = [
        subprocess.Popen([sys.executable, "-m", "dask", *words], **options)
        for words in (["scheduler", "--port", str(port), *local], *[worker] * worker_count)
    ]
    try:
        with Client(address, timeout=120, set_as_default=False) as client:
            if worker_count:
                client.wait_for_workers(worker_count, timeout=120)
        yield address, cluster[1:]
    finally:
        for process in cluster:
            process.kill()
            process.wait()
