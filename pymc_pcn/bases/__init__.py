"""The Karhunen–Loève bases that users name: maps from standard normal coefficients to a field."""
