"""What the user's arguments stand for: the policies, and the env."""
