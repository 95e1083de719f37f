"""What is measured of each system in a comparison."""

import statistics
from collections.abc import Sequence
from dataclasses import astuple, dataclass


@dataclass(frozen=True)
class Figures:
    process_seconds: float
    cold_seconds: float
    warm_seconds: float
    online_seconds: float
    cold_bytes: float
    warm_bytes: float
    online_bytes: float
    rounds: float
    server_peak_bytes: float
    client_peak_bytes: float


# A label, unit and number of decimals for each field, in their order.
ROWS = (
    ("Cold, whole process, s", 1, 2),
    ("Cold, protocol alone, s", 1, 2),
    ("Warm, s", 1, 2),
    ("Online, s", 1, 3),
    ("Cold, MB", 1e6, 1),
    ("Warm, MB", 1e6, 1),
    ("Online, MB", 1e6, 2),
    ("Online rounds", 1, 0),
    ("Server's peak memory, MB", 1e6, 0),
    ("Client's peak memory, MB", 1e6, 0),
)


def medians(runs: Sequence[Figures]) -> Figures:
    return Figures(*map(statistics.median, zip(*map(astuple, runs), strict=True)))
