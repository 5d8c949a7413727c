"""The reference agents, their tuning, the leaderboard and the paper's figures."""
