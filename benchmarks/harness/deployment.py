"""Runs a plan as users deploy it: a server process, and a client process without the weights."""

import shutil
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from harness.processes import Usage, listening, metered
from harness.programs import Programs, Stats, call
from results.figures import Figures

# Given the server's port, gives the port for the client to connect to.
Route = Callable[[int], AbstractContextManager[int]]


@dataclass(frozen=True)
class Session:
    stats: Stats
    # The server's start-up, then the client's whole life.
    process_seconds: float
    server: Usage
    client: Usage


@dataclass(frozen=True)
class Deployment:
    tools: Programs
    plan: Path
    threads: int

    def session(self, inputs: Path, route: Route = nullcontext) -> Session:
        scratch = self.tools.scratch
        reports = scratch / "server.json", scratch / "client.json"
        public_plan = Path(shutil.copy(self.plan, scratch / "public.bin"))
        program = [str(self.tools.ufo_run), f"--threads={self.threads}"]
        serve = metered(reports[0], *program, self.plan, "--listen=127.0.0.1:0")
        query = metered(reports[1], *program, public_plan, *self.tools.client_options(inputs))
        with listening(*serve) as server_port:
            ready = time.monotonic()
            with route(server_port) as port:
                call(*query, f"--connect=127.0.0.1:{port}")
        server, client = map(Usage.read, reports)
        seconds = (ready - server.start) + (client.end - client.start)
        return Session(self.tools.checked_stats(self.plan, inputs), seconds, server, client)

    def measure(self, one_input: Path, several_inputs: Path) -> Figures:
        cold, warm = self.session(one_input), self.session(several_inputs).stats
        seconds, sent, count = warm["seconds"], warm["bytes"], warm["inferences"]
        return Figures(
            process_seconds=cold.process_seconds,
            cold_seconds=cold.stats["seconds"]["total"],
            warm_seconds=(seconds["offline"] + seconds["online"]) / count,
            online_seconds=cold.stats["seconds"]["online"],
            cold_bytes=cold.stats["bytes"]["total"],
            warm_bytes=(sent["offline"] + sent["online"]) / count,
            online_bytes=cold.stats["bytes"]["online"],
            rounds=cold.stats["online_rounds"],
            server_peak_bytes=cold.server.peak_bytes,
            client_peak_bytes=cold.client.peak_bytes,
        )
