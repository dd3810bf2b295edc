"""`mirec demo`: its settings, its trained model and its simulated users."""
