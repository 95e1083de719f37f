"""Builds the shaped loopback link, and measures what it really delivers."""

import argparse
import socket
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from harness.deployment import Route
from harness.processes import HERE, listening
from harness.programs import BenchmarkError, call

SOURCE = HERE.parents[1] / "runtime" / "examples" / "shaped_link.rs"
# Mbit/s and round trip in ms, as `ufoc --network` defines them.
NETWORKS = {"lan": (3000.0, 0.3), "wan": (100.0, 40.0)}
PROBE_SECONDS = 0.5

Ends = tuple[socket.socket, socket.socket]


@dataclass(frozen=True)
class Link:
    relay: Path
    megabits: float
    round_trip_ms: float

    def route(self, port: int) -> AbstractContextManager[int]:
        return listening(self.relay, str(port), str(self.megabits), str(self.round_trip_ms))

    def compensated(self) -> "Link":
        """Loopback and the relay take some time of their own, which counts at LAN delays."""
        overhead = replace(self, round_trip_ms=0).measured_round_trip_ms()
        return replace(self, round_trip_ms=max(0, self.round_trip_ms - overhead))

    def measured_round_trip_ms(self) -> float:
        times, deadline = [], time.monotonic() + PROBE_SECONDS
        with self.ends() as (near, far):
            while (start := time.monotonic()) < deadline:
                for sender, receiver in ((near, far), (far, near)):
                    sender.sendall(b"x")
                    receive(receiver, 1)
                times.append(time.monotonic() - start)
        return 1000 * statistics.median(times)

    def measured_megabits(self) -> float:
        count = int(self.megabits * 1e6 / 8 * PROBE_SECONDS)
        with ThreadPoolExecutor(1) as pool, self.ends() as (near, far):
            sending = pool.submit(near.sendall, bytes(count))
            # The clock starts once bytes arrive, which leaves the delay out.
            count -= len(far.recv(1 << 20))
            start = time.monotonic()
            receive(far, count)
            seconds = time.monotonic() - start
            sending.result()
        return count * 8 / 1e6 / seconds

    @contextmanager
    def ends(self) -> Iterator[Ends]:
        with (
            socket.create_server(("127.0.0.1", 0)) as server,
            self.route(server.getsockname()[1]) as port,
            socket.create_connection(("127.0.0.1", port)) as near,
            server.accept()[0] as far,
        ):
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            yield near, far


def receive(end: socket.socket, count: int) -> None:
    buffer = bytearray(min(count, 1 << 20))
    while count > 0:
        received = end.recv_into(buffer)
        if received == 0:
            raise BenchmarkError("the shaped link closed while it was measured")
        count -= received


def build_relay(folder: Path) -> Path:
    relay = folder / SOURCE.stem
    call("rustc", "-O", "--edition=2024", SOURCE, "-o", relay)
    return relay


def add_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--link", choices=NETWORKS, help="default: plain loopback")


def route(network: str | None, scratch: Path) -> Route:
    if network is None:
        return nullcontext
    return Link(build_relay(scratch), *NETWORKS[network]).compensated().route
