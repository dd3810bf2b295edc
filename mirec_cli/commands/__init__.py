"""One module per group of commands. Heavy libraries are imported inside a command, to keep start-up fast."""
