"""What a user needs to know of a road before training on it: `lwr-gym show`."""

PLAYED_EPISODES = 5
