"""The entry point of a ranker worker, which `mirec serve` runs with `python -m`."""

from mirec.signals import exit_on_stop_signal

if __name__ == "__main__":
    with exit_on_stop_signal():
        # Imported here so that a signal during the import is handled too.
        from service.server.worker import main

        main()
