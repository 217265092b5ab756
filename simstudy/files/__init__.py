"""The one reader of users' files: text in any usual encoding, and tables in any usual format."""
