"""The program `ufoc`."""

from ufo_run._calls import run_program
from ufoc import _native


def main() -> None:
    run_program("ufoc", _native.main)


if __name__ == "__main__":
    main()
