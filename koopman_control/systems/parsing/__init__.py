"""Equations from text or SymPy. Text is never evaluated.

`formats.py` knows the ways to write a whole plant, and makes `Equations` of one.
`parser.py` reads a single expression, for which text passes `tokens.py` and `grammar.py`.
"""
