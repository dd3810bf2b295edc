"""The model that a worker serves with: its state, its hot reloading, and the history in its folder."""
