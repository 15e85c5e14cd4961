"""The one rule for all that is attached to a table's rows from outside.

1. Match by name wherever both sides have names.
2. Labels that a person would call the same are the same: see `design.data.labels`.
3. Names that are just 0 … n − 1 or 1 … n may be positions, index labels or a column's values. Where
   those *readings* differ, use what the object itself shows. Failing that, warn with both readings,
   and with the argument that settles it.
4. Say which reading was used.

`readings` has what the rule needs for any object. `entries` applies it to things with an entry for
each row or area (Series, coordinates and shapes), and `areas` to adjacency graphs, which `graphs`
reads from their many forms.
"""
