"""From SUMO's network and route files to a scenario. Metres and seconds, until `builder.py`.

`result.import_sumo` takes these steps:

1. `route_files` and `edges` read what `allow_list` lets through.
2. `routes` makes streams of vehicles of it, by `sumo_tools`, and `lanes` counts their lanes.
3. `motorway` finds the edges to keep, `chains` joins them into links, and `grid` cuts cells.
4. `builder` makes the scenario, with the `vehicles`' flux and the `traffic`, and at last a bound.
5. For a fit, `sumo_run` measures SUMO's traffic, `necks` finds where it jams, `fitting` descends
   on a `fitted_road`, and `fit_report` says how near that came.
6. `summary` gives its figures, and finishes the `report` to which each step has added.
"""
