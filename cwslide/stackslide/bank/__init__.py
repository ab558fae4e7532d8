"""Where a stage's templates are, and where its segments are demodulated.

A template is its *spins* (the frequency and three spin-downs) and its *place*: a unit vector towards the star [3],
followed, in a binary, by its orbit (asini, period, tasc, ecc, argp) [5]. Templates at one place that differ only in
frequency form a *track*, and are summed together.

    Space          the box of parameters that is searched                                   space.py
    Wedge          the part of that box where the stars of some braking indices lie         wedge.py
    Metric         the mismatch between two templates                                       metric.py
    a lattice      a regular pattern of points in flat space, known only by its basis       lattice.py
    PlaceGrid      a set of places: a SkyGrid or an OrbitGrid                               grid.py
    TemplateBank   all of a stage's templates: a PlaceGrid, and a lattice of spins at each  templates.py
    CoarseGrid     the far fewer places and spin-downs at which each segment's 2F is made   coarse.py
    Region         the templates of a bank that lie round a candidate                       regions.py

A `Partition`, in `stackslide.partition`, adds no templates. It cuts those of a bank into units of work.

Lengths are in "the root of mismatch": two points that are a distance d apart have the mismatch d^2.
"""
