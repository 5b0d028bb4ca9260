"""What the moves propose by. Tuning makes these objects, and they never change."""
