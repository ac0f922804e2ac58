"""Branch coverage of the Python and the Cython alike.

Probes go into the syntax trees of a copy of the product, and each sets its own byte in one mapped file. So there is
nothing to save at exit, and a process counts even if it is killed, as the builder always is.

A branch is each outcome of a condition (every operand of `and` and `or` is one), a `for` loop's entering its body and
its running out, each `case` and the lack of one, and each `except` clause. Assertions and constant conditions have
none, and in a comprehension only the conditions count.
"""
