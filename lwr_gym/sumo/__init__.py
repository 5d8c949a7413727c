"""A scenario on SUMO, the microscopic simulator.

`simulation.py` runs in a process of its own, with `gates.py` and `routing.py`. Only these import
SUMO, and they import nothing else of lwr_gym.
"""
