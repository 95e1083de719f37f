"""Runs a command, and writes when it ran and what it used: meter.py REPORT.json COMMAND...

A child inherits its parent's peak memory, so this small process stands between a benchmark and
what it measures.
"""

import json
import os
import signal
import sys
import time
from pathlib import Path


def main() -> int:
    report, *command = sys.argv[1:]
    start = time.monotonic()
    child = os.posix_spawnp(command[0], command, os.environ)
    signal.signal(signal.SIGTERM, lambda number, _: os.kill(child, number))
    _, status, usage = os.wait4(child, 0)
    end = time.monotonic()
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    figures = {"peak_bytes": peak_bytes, "cpu_seconds": usage.ru_utime + usage.ru_stime}
    Path(report).write_text(json.dumps({"start": start, "end": end, **figures}))
    return os.waitstatus_to_exitcode(status)


if __name__ == "__main__":
    sys.exit(main())
