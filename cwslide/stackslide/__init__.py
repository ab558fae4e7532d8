"""The stack-slide search of one stage: sums of 2F over coherent segments, along the tracks of a bank of templates.

    S(template) = sum over segments j of w_j 2F_j(template)

A template is its spins and its *place*, which is a direction and, in a binary, an orbit. `bank` defines those words,
and says how a `PlaceGrid`, a `TemplateBank` and a `CoarseGrid` differ.

Start at `engine`, which runs a stage. `stage` builds one from its settings, `segments` cuts the data and chooses the
weights w_j, `parts` and `partition` cut the work into units, `summing` adds up the tracks, and `candidates` clusters
the loudest. `prediction` forecasts what a stage will find and cost, without running it.
"""
