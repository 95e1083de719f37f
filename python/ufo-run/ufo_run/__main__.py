"""The program `ufo-run`."""

from ufo_run import _native
from ufo_run._calls import run_program


def main() -> None:
    run_program("ufo-run", _native.main)


if __name__ == "__main__":
    main()
