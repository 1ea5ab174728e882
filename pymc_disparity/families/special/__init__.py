"""Special functions for tail probabilities that underflow, with their derivatives."""
