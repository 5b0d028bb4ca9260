"""Learning a reference measure and step sizes. Arrays in, arrays out."""
