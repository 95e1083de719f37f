"""A plan, from a file or from `ufoc.compile`."""

import os
from typing import Protocol, runtime_checkable

from ufo_run._calls import Path


@runtime_checkable
class InMemory(Protocol):
    """As `ufoc.Compiled`, which a client need not have installed."""

    def plan_bytes(self) -> bytes: ...
    def weight_bytes(self) -> bytes: ...


Files = str | tuple[bytes, bytes | None]


def files(plan: Path | bytes | InMemory, with_weights: bool) -> Files:
    if isinstance(plan, InMemory):
        return plan.plan_bytes(), plan.weight_bytes() if with_weights else None
    return (plan, None) if isinstance(plan, bytes) else os.fsdecode(plan)
