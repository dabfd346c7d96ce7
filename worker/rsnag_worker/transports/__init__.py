"""The ways in which a worker is started and reaches its coordinator."""
