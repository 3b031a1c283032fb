"""
Exact per-sample statistics out of one backward pass.

`tracer` finds each operation in which parameters meet samples. The files of `families/` turn that operation's input
and output gradient into `terms`, cheap forms of its per-sample gradients. `provenance` carries terms back to
the parameters through whatever was computed from them alone, and `ledger` adds them up.
"""
