"""The division into blocks, in which every stage runs the user's own code and nothing is exported.

A *block* is a module that is called as it is. The code around the blocks is a sequence of *steps*: calls of blocks
and of torch's functions. A stage runs the loss from its start. It answers the steps of earlier layers from a *tape*,
without computing them, runs its own, and leaves at the first step of a later layer. It then sends on the tape and
the tensors that are still needed.

    stage 0   embed  block 0 | leaves
    stage 1   (tape) (tape)    block 1  block 2 | leaves
    stage 2   (tape) (tape)    (tape)   (tape)    head  loss

Read `modules` (which modules are blocks), `steps`, `tape` and `relay` (one stage's pass). The layers come from a
`dry_run` with `stand_ins` and `dry_kernels`, which `layers` cuts and `division` verifies. `variables` and `numbers`
help to tell what must cross a cut, and `compilation` keeps the compiler out of the code around the blocks. `graph`
joins it all.
"""
