"""The entry point of the `mirec` command."""

import os

from mirec.signals import exit_on_stop_signal


def main() -> None:
    # Logs, models and Valkey's files hold users' data. Child processes inherit the mask.
    os.umask(0o077)
    with exit_on_stop_signal():
        # Imported here so that a signal during the import is handled too.
        from mirec_cli.app import run_command

        run_command()
