"""Every tag in use. MPI promises no more than 32,767, so none counts nodes or ranks.

Messages with one tag between two ranks are told apart by their order, which MPI keeps.
"""

BULK, EDGE_DOWN, EDGE_UP, HALO_OUT, HALO_BACK, PING, LEFT = range(7)
