"""One module per group of commands. Each imports its heavy parts only when it runs."""
