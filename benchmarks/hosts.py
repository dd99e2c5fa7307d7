"""Several hosts on one Linux machine: network namespaces on a bridge, each with its own folder.

The bridge is in a namespace too, so nothing here can reach, or be reached from, any other network.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_SUBNET = "10.77.0"
_HUB = "hub"


def can_make_hosts() -> bool:
    name = f"srpca-{uuid.uuid4().hex[:8]}"
    if (
        not shutil.which("ip")
        or subprocess.run(["ip", "netns", "add", name], capture_output=True).returncode
    ):
        return False
    _ip("netns", "delete", name)
    return True


class Hosts:
    """The host "client" sees the folder. Every other sees an empty one of its own at that path."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.env = folder, dict(os.environ)
        self._prefix = f"srpca-{uuid.uuid4().hex[:8]}-"
        self._names: list[str] = []
        self._started: list[subprocess.Popen[str]] = []

    def address(self, host: str) -> str:
        """Return a host's address, and make the host if it is new."""
        if host not in self._names:
            self._make(host)
        return f"{_SUBNET}.{self._names.index(host)}"

    def start(self, host: str, *command: Any, **options: Any) -> subprocess.Popen[str]:
        self.address(host)
        own = "" if host == "client" else 'mount -t tmpfs none "$0" && '
        inside = [
            "ip",
            "netns",
            "exec",
            self._prefix + host,
            "sh",
            "-c",
            own + 'cd "$0" && exec "$@"',
        ]
        options = {"env": self.env, "text": True, "start_new_session": True} | options
        self._started.append(
            subprocess.Popen([*inside, self.folder, *map(str, command)], **options)
        )
        return self._started[-1]

    def start_cluster(self, n_workers: int) -> str:
        """Start a scheduler, and single-thread workers on the hosts worker0 and so on."""
        dask, quiet = (sys.executable, "-m", "dask"), {"stderr": subprocess.DEVNULL}
        local = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        scheduler = f"tcp://{self.address('scheduler')}:8786"
        self.start(
            "scheduler", *dask, "scheduler", "--host", self.address("scheduler"), *local, **quiet
        )
        for host in (f"worker{k}" for k in range(n_workers)):
            own = (
                "--host",
                self.address(host),
                "--nthreads",
                1,
                "--no-nanny",
                "--local-directory",
                ".",
            )
            self.start(
                host, *dask, "worker", scheduler, *own, *local, "--memory-limit", "2GB", **quiet
            )
        client = f"__import__('distributed').Client({scheduler!r})"
        joined = f"{client}.wait_for_workers({n_workers}, 300)"
        patient = self.env | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "120s"}
        if self.start("client", sys.executable, "-c", joined, env=patient).wait():
            raise TimeoutError("The workers did not join.")
        return scheduler

    def cut(self, host: str) -> None:
        """Drop a host's packets. Its processes live on, and nobody is told."""
        _ip("-n", self._prefix + _HUB, "link", "set", "dev", host, "nomaster")

    def traffic(self, host: str) -> tuple[int, int]:
        """Return the bytes that a host has sent and received."""
        (link,) = json.loads(_ip("-n", self._prefix + host, "-s", "-j", "link", "show", "eth0"))
        return link["stats64"]["tx"]["bytes"], link["stats64"]["rx"]["bytes"]

    def close(self) -> None:
        for process in self._started:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()
        for name in self._names:
            _ip("netns", "delete", self._prefix + name)

    def _make(self, host: str) -> None:
        if host != _HUB:
            self.address(_HUB)
        hub, own = ("-n", self._prefix + _HUB), ("-n", self._prefix + host)
        _ip("netns", "add", own[1])
        self._names.append(host)
        if host == _HUB:
            _ip(*hub, "link", "add", "name", "switch", "up", "type", "bridge")
            return
        _ip(
            *hub,
            "link",
            "add",
            "name",
            host,
            "type",
            "veth",
            "peer",
            "name",
            "eth0",
            "netns",
            own[1],
        )
        _ip(*hub, "link", "set", "dev", host, "master", "switch", "up")
        _ip(*own, "address", "add", f"{self.address(host)}/24", "dev", "eth0")
        for link in ("eth0", "lo"):
            _ip(*own, "link", "set", link, "up")


@contextmanager
def hosts(folder: Path) -> Iterator[Hosts]:
    made = Hosts(folder)
    try:
        yield made
    finally:
        made.close()


def _ip(*arguments: str) -> str:
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True).stdout
