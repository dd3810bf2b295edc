"""Bundles: trained models stored as folders, and scoring with them. Needs only NumPy and ONNX Runtime.

A model has two stages, both from the MIREC paper. PCR (Personalized Cross-Channel Ranking) scores every
candidate once per request. CAR (Context-Aware Refinement) corrects those scores at each slot of the page,
given the items already placed. A light scorer estimates their result, to choose the candidates they run on.
"""

from mirec.bundle.description import BundleError
from mirec.bundle.embedding import ScoringRequest
from mirec.bundle.folder import bundle_stamp
from mirec.bundle.scoring import Bundle, RequestScorers, load_bundle

__all__ = ["Bundle", "BundleError", "RequestScorers", "ScoringRequest", "bundle_stamp", "load_bundle"]
