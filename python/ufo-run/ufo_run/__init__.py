"""Secure two-party inference on a plan from `ufoc`.

    with ufo_run.Server("plan.bin") as server, ufo_run.connect(server.address) as client:
        y = client.infer(x)

The server owns the weights and the client the inputs; only the client learns the answers.
"""

from ufo_run._calls import Error
from ufo_run._client import Client, Tensor, connect, list_models
from ufo_run._native import VERSION as __version__
from ufo_run._server import Server

__all__ = ["Client", "Error", "Server", "Tensor", "__version__", "connect", "list_models"]
