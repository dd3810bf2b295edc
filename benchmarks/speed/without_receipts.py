"""Makes a ranker worker send no receipts, as the baseline for their cost.

The benchmark installs this file as `sitecustomize`, so it runs at the start of every process of the server.
"""

import sys

if any(argument.endswith("worker_main") for argument in sys.orig_argv):
    from service.ranking import pipeline

    vars(pipeline)["send_receipt"] = lambda *_: None
