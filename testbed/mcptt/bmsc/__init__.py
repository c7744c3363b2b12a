"""A BM-SC with MB2-C and MB2-U."""
