"""A model of a Dask table, whose rows stay on the workers.

An ordinary design is made of a *sample* of the rows, which holds every level and cell of the whole
table, with statistics and knots that come from all of it. Each worker then applies that design to
its own partitions.
"""
