"""mirec's public Python names. Every other module is internal."""

import os

# onnxruntime reads this once, at import, and otherwise reports usage to its vendor.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

__version__ = "0.1.0"
