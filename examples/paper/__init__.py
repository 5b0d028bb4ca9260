"""The three experiments of Wallin and Vadlamani, with the settings of their appendices."""
