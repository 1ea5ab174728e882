"""What a fit down-weighted, how much that mattered, and how well it predicts."""
