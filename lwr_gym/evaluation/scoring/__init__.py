"""What the steps of episodes amount to: scores, their intervals, and notes on them."""
