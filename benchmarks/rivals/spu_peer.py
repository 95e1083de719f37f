"""Measures SecretFlow SPU's two-party protocol, Cheetah, under a Python that has SPU installed."""

import json
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from harness.processes import Usage, metered, started
from harness.programs import Argument, BenchmarkError, call
from results.figures import Figures
from results.markdown import progress

VERSION = "0.9.5"
REQUIREMENTS = (f"spu=={VERSION}", "jax==0.4.34")
# SPU's profile logs this line after each run.
TRAFFIC = re.compile(r"total send bytes (\d+), recv bytes \d+, send actions (\d+)")
# For SPU's Python: runs a module of this package, from whatever folder.
RUN_MODULE = (
    "-c",
    f"import runpy, sys; sys.path.insert(0, {str(Path(__file__).resolve().parents[1])!r}); "
    "runpy.run_module(sys.argv.pop(1), run_name='__main__')",
)


def install(venv: Path) -> Path:
    python = venv / "bin" / "python"
    progress(f"installing SPU into {venv}")
    if not python.exists():
        call(sys.executable, "-m", "venv", venv)
    call(python, "-m", "pip", "install", *REQUIREMENTS)
    return python


@dataclass(frozen=True)
class PartyRecord:
    """Each list holds the cold run's figure, then the warm run's."""

    usage: Usage
    seconds: list[float]
    peak_bytes: list[int]
    sent_bytes: list[int]
    messages: list[int]


@dataclass(frozen=True)
class Spu:
    python: Path
    folder: Path
    threads: int

    def compile(self, network: str) -> None:
        found = call(self.python, "-c", "import spu; print(spu.__version__)").strip()
        if found != VERSION:
            raise BenchmarkError(f"{self.python} has SPU {found}, not {VERSION}")
        self.folder.mkdir()
        call(self.python, *RUN_MODULE, "rivals.spu_program", "compile", self.folder, network)

    def measure(self) -> Figures:
        self.run_parties()
        call(self.python, *RUN_MODULE, "rivals.spu_program", "check", self.folder)
        server, client = parties = [self.record(rank) for rank in range(2)]
        cold, warm = map(max, server.seconds, client.seconds)
        sent = [sum(pair) for pair in zip(server.sent_bytes, client.sent_bytes, strict=True)]
        life = max(each.usage.end for each in parties) - min(each.usage.start for each in parties)
        return Figures(
            process_seconds=life - warm,
            cold_seconds=cold,
            warm_seconds=warm,
            online_seconds=warm,
            cold_bytes=sent[0],
            warm_bytes=sent[1],
            online_bytes=sent[1],
            rounds=max(server.messages[1], client.messages[1]),
            server_peak_bytes=server.peak_bytes[0],
            client_peak_bytes=client.peak_bytes[0],
        )

    def run_parties(self) -> None:
        ports = free_ports()
        with ExitStack() as stack:
            parties = []
            for rank in range(2):
                self.file(rank, "log").unlink(missing_ok=True)
                party: list[Argument] = [self.python, *RUN_MODULE, "rivals.spu_party", self.folder]
                numbers = map(str, (rank, self.threads, *ports))
                command = metered(self.file(rank, "usage"), *party, *numbers)
                parties.append(stack.enter_context(started(self.file(rank, "console"), *command)))
            if not all_succeed(parties):
                said = (self.file(rank, "console").read_text()[-2000:] for rank in range(2))
                raise BenchmarkError("SPU failed:\n" + "\n".join(said))

    def record(self, rank: int) -> PartyRecord:
        traffic = TRAFFIC.findall(self.file(rank, "log").read_text())
        if len(traffic) != 2:
            raise BenchmarkError(f"SPU logged its traffic {len(traffic)} times in 2 runs")
        sent, messages = (list(map(int, column)) for column in zip(*traffic, strict=True))
        seconds, peaks = json.loads(self.file(rank, "runs").read_text())
        return PartyRecord(Usage.read(self.file(rank, "usage")), seconds, peaks, sent, messages)

    def file(self, rank: int, kind: str) -> Path:
        return self.folder / f"{rank}.{kind}"


def free_ports() -> tuple[int, int]:
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


def all_succeed(processes: "list[subprocess.Popen[bytes]]") -> bool:
    """Returns at the first failure, since the other party would wait long for the dead one."""
    while True:
        statuses = [process.poll() for process in processes]
        if any(statuses) or None not in statuses:
            return not any(statuses)
        time.sleep(0.2)
