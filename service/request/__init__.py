"""The one parser of rank requests. What it returns needs no further check."""
