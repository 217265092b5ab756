"""The ``expect`` block: claims about measures."""
