"""A trained model as a folder, and scoring with it. Needs NumPy and ONNX Runtime only."""

from mirec.bundle.description import BundleError
from mirec.bundle.folder import bundle_stamp
from mirec.bundle.scoring import Bundle, ScoringRequest, load_bundle

__all__ = ["Bundle", "BundleError", "ScoringRequest", "bundle_stamp", "load_bundle"]
