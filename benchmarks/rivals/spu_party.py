"""One party of SPU, for a cold run and a warm one: spu_party.py FOLDER RANK THREADS PORT PORT

It runs under SPU's Python, on the files that `spu_program.py compile` left in the folder.
"""

import json
import pickle
import resource
import sys
import time
from pathlib import Path

import spu
from spu import libspu

SERVER, CLIENT = 0, 1
PATIENCE_MS = 3_600_000
CHEETAH = {
    "protocol": "CHEETAH",
    "field": "FM64",
    "cheetah_2pc_config": {"ot_kind": "YACL_Ferret", "enable_mul_lsb_error": True},
}


def configuration(threads: int = 1) -> libspu.RuntimeConfig:
    config = libspu.RuntimeConfig()
    # The kind of OT can be set only through JSON.
    if not config.ParseFromJsonString(json.dumps(CHEETAH)):
        raise SystemExit("SPU refused its configuration")
    # Lets the server keep its weights whole instead of shared, which is SPU's cheapest mode.
    config.experimental_enable_colocated_optimization = True
    # Traffic is reported only in the profile.
    config.enable_pphlo_profile = True
    config.max_concurrency = threads
    return config


def log_to(path: Path) -> None:
    options = libspu.logging.LogOptions()
    options.system_log_path, options.enable_console_logger = str(path), False
    libspu.logging.setup_logging(options)


def connect(rank: int, ports: list[int]) -> libspu.link.Context:
    parties = libspu.link.Desc()
    parties.recv_timeout_ms = parties.http_timeout_ms = PATIENCE_MS
    for name, port in zip(("server", "client"), ports, strict=True):
        parties.add_party(name, f"127.0.0.1:{port}")
    return libspu.link.create_brpc(parties, rank)


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    folder, (rank, threads, *ports) = Path(sys.argv[1]), map(int, sys.argv[2:])
    log_to(folder / f"{rank}.log")
    program = libspu.Executable()
    program.ParseFromString((folder / "program").read_bytes())
    shares = pickle.loads((folder / f"{rank}.inputs").read_bytes())
    link = connect(rank, ports)
    runtime = spu.Runtime(link, configuration(threads))
    seconds, peaks, outputs = [], [], []
    for _ in ("cold", "warm"):
        for name in program.input_names:
            runtime.set_var(name, shares[name])
        link.barrier()
        start = time.monotonic()
        runtime.run(program)
        seconds.append(time.monotonic() - start)
        peaks.append(peak_bytes())
        outputs.append(runtime.get_var(program.output_names[0]))
    link.barrier()
    link.stop_link()
    (folder / f"{rank}.outputs").write_bytes(pickle.dumps(outputs))
    (folder / f"{rank}.runs").write_text(json.dumps([seconds, peaks]))


if __name__ == "__main__":
    main()
