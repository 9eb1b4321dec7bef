"""Real Ray processes for tests: a home that keeps them quiet, nodes, commands and their logs."""

import contextlib
import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import psutil

from tests.faults.support import SETTINGS, log_of
from tests.support import ROOT

BIN = Path(sys.executable).parent
WORKER = "ray::RayTrainWorker"
PATIENCE = 420  #: Seconds that anything may take on a machine under heavy load.


def wait_for(condition, what, seconds=PATIENCE, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(pause)
    return value


def flags(settings=None):
    return ["--set", *(f"{key}={value}" for key, value in (SETTINGS | (settings or {})).items())]


def events_of(out, event):
    return [record for record in log_of(out) if record["event"] == event]


def results_of(out):
    return json.loads((out / "results.json").read_text())


def running(processes):
    def is_running(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if is_running(process)]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Command:
    """A process in a session of its own, with its output in a file."""

    def __init__(self, words, log, **options):
        self.log, self.known = log, set()
        with open(log, "w") as file:
            self.process = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=file, stderr=file, start_new_session=True, **options
            )

    @property
    def output(self):
        return self.log.read_text()

    def family(self, title=""):
        """The live processes that the command has started, also those that have lost their parent."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(OSError, psutil.Error):
                if os.getsid(process.pid) == self.process.pid:
                    self.known |= {process, *process.children(recursive=True)}
        for process in running(self.known):
            with contextlib.suppress(psutil.Error):
                found += [process] * (title in " ".join(process.cmdline()))
        return found

    def until(self, condition, what):
        """Wait for something that has to happen while the command runs."""

        def check():
            ended = self.process.poll() is not None
            value = condition()
            assert value or not ended, f"ended before {what}:\n{self.output}"
            return value

        return wait_for(check, what)

    def finish(self):
        return self.process.wait(PATIENCE)

    def kill(self):
        for process in self.family():
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()


class Site(contextlib.ExitStack):
    """Starts commands with a home, a token and a Ray folder of their own, and ends all that they leave.

    Without ~/ray_bootstrap_config.yaml, Ray's head would ask the cloud metadata addresses where it runs.
    """

    def __init__(self):
        super().__init__()
        # The path must be short, because Ray's sockets lie under it.
        self.home = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="tncn-", dir="/tmp")))
        (self.home / "ray_bootstrap_config.yaml").write_text("{}\n")
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("RAY_", "TNCN_", "PYTHONPATH"))}
        if mock := sys.modules.get("mock_cuda"):  # it attaches itself to each process through this path
            inherited["PYTHONPATH"] = str(Path(mock.__file__).parent)
        self.environment = inherited | {
            "HOME": str(self.home),
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "RAY_TMPDIR": str(self.home),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "GLOO_SOCKET_IFNAME": "lo",
            "NCCL_SOCKET_IFNAME": "lo",
        }

    def start(self, *words, cwd=None, **variables):
        log = self.home / f"{secrets.token_hex(4)}.log"
        environment = {k: v for k, v in (self.environment | variables).items() if v is not None}
        command = Command([str(word) for word in words], log, cwd=cwd or self.home, env=environment)
        self.callback(command.kill)
        return command

    def train(self, *words, prefix=(), **variables):
        return self.start(*prefix, sys.executable, ROOT / "launch/train.py", *words, **variables)

    def node(self, *words, prefix=(), cwd=None):
        sizes = ("--object-store-memory=100000000", "--dashboard-agent-listen-port=0")
        ports = ("--min-worker-port=0", "--max-worker-port=0")  # any free ones
        node = self.start(*prefix, "ray", "start", "--block", *sizes, *ports, *words, cwd=cwd)
        node.until(lambda: "Ray runtime started" in node.output, "the node's start")
        return node


@contextlib.contextmanager
def started_head(gpus=0, cwd=None):
    """A cluster of one node that takes jobs, which run in the folder `cwd`."""
    port, dashboard = free_port(), free_port()
    with Site() as site:
        ports = (f"--port={port}", f"--dashboard-port={dashboard}", f"--ray-client-server-port={free_port()}")
        head = site.node("--head", "--num-cpus=2", f"--num-gpus={gpus}", *ports, cwd=cwd)

        def ray_job(verb, *words):
            return site.start("ray", "job", verb, f"--address=http://127.0.0.1:{dashboard}", *words)

        yield SimpleNamespace(site=site, head=head, address=f"127.0.0.1:{port}", ray_job=ray_job)
