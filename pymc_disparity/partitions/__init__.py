"""A regression's rows on Dask, read a partition at a time on the user's scheduler.

=============  ==============================================================================
`source`       the user's Dask objects as aligned partitions, and one pass over them
`graph`        a term as a graph in the columns of any rows, and what cannot be written so
`function`     such a graph, evaluated on a worker
`survey`       the first pass: counts, and a subsample that holds every level
`judging`      which rows are gross errors, and how many each partition keeps
`density`      the term's log density and gradient, as sums over the partitions
`table`        the lazy table of outliers
=============  ==============================================================================

Dask is imported only once it has been handed in.
"""
