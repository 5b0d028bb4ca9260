"""Learn the reference about which the field moves."""
