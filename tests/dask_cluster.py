"""A Dask cluster of this machine's own."""

import socket
import subprocess
import sys
from contextlib import contextmanager


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return "127.0.0.1", str(probe.getsockname()[1])


@contextmanager
def running():
    """The address of two workers and a scheduler, which can import neither jaxepi nor JAX."""
    host, port = free_address()
    address = f"tcp://{host}:{port}"
    bare = "import runpy, sys; sys.modules.update(jaxepi=None, jax=None)\n"
    bare += "runpy.run_module('dask', run_name='__main__')"
    local = "--host", host, "--no-dashboard", "--dashboard-address", f"{host}:0"
    worker = [sys.executable, "-m", "dask", "worker", address, "--nthreads", "1", "--no-nanny"]
    scheduler = [sys.executable, "-c", bare, "scheduler", "--port", port]
    servers = [subprocess.Popen([*command, *local]) for command in (scheduler, worker, worker)]
    try:
        yield address, servers[-1]
    finally:
        for server in servers:
            server.kill()
            server.wait()
