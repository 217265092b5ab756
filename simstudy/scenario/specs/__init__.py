"""The keys of the blocks that have a fixed form: ``expect``, ``published`` and ``display``."""
