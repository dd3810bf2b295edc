"""Exports a training checkpoint as an ONNX bundle, after checking that both give the same scores."""
