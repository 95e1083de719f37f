"""Measures a server's inferences a second under several clients, and its quota store's share."""

import argparse
import re
import shutil
import subprocess
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import programs
from harness.processes import announced_port
from harness.programs import BenchmarkError, Programs, call
from results.markdown import table


def total(metrics: str, name: str) -> float:
    return sum(map(float, re.findall(rf"^{name}\{{.*\}} (\S+)$", metrics, re.MULTILINE)))


def measure(tools: Programs, arguments: argparse.Namespace, store: str, clients: int) -> list[str]:
    """Each client makes a new connection for each input, which uses the store the most."""
    place = {"memory": [], "file": [f"--quota-store={tools.scratch / 'quotas'}"]}
    serve = [str(tools.ufo_run), str(arguments.plan), "--listen=127.0.0.1:0"]
    serve += ["--metrics=127.0.0.1:0", "--max-queries=1000000000", "--timeout=600"]
    serve += [f"--max-clients={2 * clients}", f"--max-per-client={2 * clients}"]
    serve += place.get(store, [f"--quota-store={store}"])
    plan = Path(shutil.copy(arguments.plan, tools.scratch / "public.bin"))
    expected = tools.clear(arguments.plan, arguments.input).read_bytes()
    with subprocess.Popen(serve, stderr=subprocess.PIPE, text=True) as server:
        try:
            monitor = announced_port(server, "metrics on http://")
            address = f"--connect=127.0.0.1:{announced_port(server)}"

            def ask(number: int) -> None:
                output = tools.scratch / f"answer{number}.npy"
                files = [f"--input={arguments.input}", f"--output={output}"]
                call(tools.ufo_run, plan, address, "--threads=1", "--timeout=600", *files)
                if output.read_bytes() != expected:
                    raise BenchmarkError("an answer differs from that of --clear")

            start = time.monotonic()
            with ThreadPoolExecutor(clients) as pool:
                list(pool.map(ask, range(arguments.inferences)))
            seconds = time.monotonic() - start
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            metrics = direct.open(f"http://127.0.0.1:{monitor}/metrics").read().decode()
        finally:
            server.terminate()
    counting = total(metrics, "ufo_quota_store_seconds_sum")
    share = counting / (counting + total(metrics, "ufo_phase_seconds_sum"))
    count = total(metrics, "ufo_inferences_total")
    figures = [f"{count / seconds:.2f}", f"{1e3 * counting / count:.2f}", f"{share:.2%}"]
    return [store.partition(":")[0], str(clients), *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    programs.add_arguments(parser, keeps_plans=False)
    add = parser.add_argument
    add("input", type=Path, metavar="DATA", help="one input")
    add("plan", type=Path, metavar="PLAN.bin")
    add("--stores", nargs="+", default=["memory", "file"], help="also a redis:// URL")
    add("--clients", nargs="+", type=programs.positive, default=[1, 4, 16], metavar="N")
    add("--inferences", type=programs.positive, default=48, metavar="N", help="default: 48")
    arguments = parser.parse_args()
    with programs.opened(arguments) as tools:
        rows = [
            measure(tools, arguments, store, clients)
            for store in arguments.stores
            for clients in arguments.clients
        ]
    table(["Store", "Clients", "Inferences a second", "Store, ms each", "Its share"], rows)


if __name__ == "__main__":
    main()
