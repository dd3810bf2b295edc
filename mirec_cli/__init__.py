"""The `mirec` command and the process supervisor. It wires the other packages together."""
