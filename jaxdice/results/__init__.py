"""What a fit gives, and what follows from it: draws, summaries, predictions and figures."""
