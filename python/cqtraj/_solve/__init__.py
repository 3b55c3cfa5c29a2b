"""The master equation on a grid.

`solve` checks the arguments. `equation` writes the model as a sum of terms, and `layout` chooses an axis for each
variable. `attempt` builds the sparse `generator` on one grid, and solves it with `evolve` or `steady`. `refine` repeats
that on finer and wider grids, until `errors` finds that two of them agree. Some words recur:

- weight: probability, or an element of ρ, at one point of the grid.
- ripples: spurious oscillations from point to point, which finite differences of high order make on a coarse grid.
- core: the middle of a variable's range, in which the cells are even.
- e-fold: a factor e in the stationary density. It measures the height of a barrier.
- quick and precise factors: LU factors in double precision, and with 32 digits.
- nominal seconds: counted work, as `limits` explains.
"""
