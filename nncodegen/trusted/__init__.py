"""The trusted base: all that `nncodegen check` runs, apart from the values in `nncodegen.model`.

A fault anywhere else can lose a proof, but cannot make a false one pass. docs/check.md lists the parts.
"""
