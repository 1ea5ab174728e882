"""Errors planted in real tables, and how far they move each method from its fit without them."""
