"""Fits that are repeated or have other rows: ``for``, ``by``, ``per``, lists and ``cross_fit``."""
