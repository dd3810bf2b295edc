"""Runs the `mirec` command as `python -m mirec_cli`."""

from mirec_cli.main import main

if __name__ == "__main__":
    main()
