"""Measured points of accuracy against traffic, kept as a CSV file that grows run by run."""

import csv
from dataclasses import astuple, dataclass, fields
from pathlib import Path

# The series of the float model, which has an accuracy but no traffic.
FLOAT = "float"


@dataclass(frozen=True)
class Point:
    model: str
    series: str
    options: str
    cold_mb: float
    top1: float
    test_inputs: int


def load(path: Path) -> list[Point]:
    with path.open(newline="") as file:
        _, *rows = csv.reader(file)
    return [
        Point(model, series, options, float(cold_mb), float(top1), int(count))
        for model, series, options, cold_mb, top1, count in rows
    ]


def record(path: Path, point: Point) -> None:
    """Replaces an earlier measurement of the same plan."""

    def identity(point: Point) -> tuple[str, str, str]:
        return point.model, point.series, point.options

    earlier = load(path) if path.exists() else []
    kept = [other for other in earlier if identity(other) != identity(point)]
    staged = path.with_name(f"{path.name}.partial")
    with staged.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(field.name for field in fields(Point))
        writer.writerows(map(astuple, [*kept, point]))
    staged.replace(path)


def by_series(points: list[Point], model: str) -> dict[str, list[Point]]:
    """Series in the order of their first point, each from its cheapest plan up."""
    series: dict[str, list[Point]] = {}
    for point in points:
        if point.model == model:
            series.setdefault(point.series, []).append(point)
    return {name: sorted(each, key=lambda point: point.cold_mb) for name, each in series.items()}
