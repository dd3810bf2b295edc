"""The entry point of a ranker worker. `mirec serve` starts it, with a Launch on standard input."""

import pickle
import sys

import uvloop

from mirec.errors import MirecError
from mirec.structured_log import start_logging
from service.launch import Launch
from service.worker import run_worker


def main() -> None:
    launch: Launch = pickle.load(sys.stdin.buffer)
    start_logging(launch.settings.log_level)
    try:
        uvloop.run(run_worker(launch))
    except MirecError as error:
        sys.exit(f"mirec: {error}")


if __name__ == "__main__":
    main()
