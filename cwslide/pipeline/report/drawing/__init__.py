"""The figures. Each function draws one of them on the axes that it is given last, and changes nothing else.

The same function serves a report's page, a journal's PDF and `cwslide.plots`. So it fits its legend and ticks to the
size of the axes, and takes its type from matplotlib's settings. Its labels suit both mathtext and `text.usetex`.
"""
