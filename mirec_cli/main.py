"""The entry point of the `mirec` command."""

from mirec.signals import exit_on_stop_signal


def main() -> None:
    with exit_on_stop_signal():
        # Imported here so that a signal during the import is handled too.
        from mirec_cli.app import run_command

        run_command()
