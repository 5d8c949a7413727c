"""From SUMO's network and route files to a scenario. Metres and seconds, until `design.py`."""
