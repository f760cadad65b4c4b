"""Runs the command line as ``python -m transient_gpu``."""

from .cli import main

if __name__ == "__main__":
    main()
