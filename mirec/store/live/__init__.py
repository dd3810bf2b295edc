"""The state of live learning in Redis: a record of each served page and user, and each model's item table."""

# The state of users and items expires this many half-lives after its last write, when a sixteenth is left.
KEPT_HALF_LIVES = 4
# A stored time beyond this many Unix seconds is damage.
MAX_SECONDS = 1e11
