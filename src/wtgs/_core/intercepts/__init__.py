"""Random intercepts: ``u ~ Normal(0, sd)`` for each level of each term, which add Zu to the rows.

`Target.at` puts Zu in the offset, so any move is exact given them. `shear` lets flips integrate
over them, and `moves` updates them and their sds. Both rest on `gaussian`.
"""
