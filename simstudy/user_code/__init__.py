"""Users' own functions: finding them, noticing changes to them, and sending them to workers."""
