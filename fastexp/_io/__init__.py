"""Readers for each input format, behind one Source protocol, and the result file."""
