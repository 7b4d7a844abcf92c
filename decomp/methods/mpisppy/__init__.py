"""The methods of mpi-sppy, with live models in place of its Pyomo solves."""
