"""Running a small JAX function as one GPU thread for each member of a batch.

XLA launches a kernel for each fused operation, and waits for the host at every turn of a
loop whose length it does not know. A small simulation is nearly all such overhead. Here
the function is lowered to StableHLO, written out as scalar C++, and compiled by NVRTC, so
that its loops run inside one kernel. Nothing in this folder knows of epidemics.

    batch.py        the nested `vmap`s that a kernel serves
    elementwise.py  the C++ for one operation on single numbers
    code.py         statements, with constants folded and dead ones dropped
    tensors.py      arrays as functions of an index; registers and memory
    indexing.py     the operations that move entries
    reductions.py   the operations that combine or sort entries
    carried.py      the values that loops and branches assign
    regions.py      loops, branches and calls
    source.py       a whole kernel, with its arguments
    launch.py       compiling a kernel, and calling it from an XLA program
"""
