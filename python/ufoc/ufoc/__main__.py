"""The program `ufoc`."""

from ufoc import _native
from ufo_run._calls import run_program


def main() -> None:
    run_program("ufoc", _native.main)


if __name__ == "__main__":
    main()
