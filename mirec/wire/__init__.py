"""The JSON types of the HTTP API, and the decoding and validation of what callers send."""
