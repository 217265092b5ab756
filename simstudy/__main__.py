"""``python -m simstudy``."""

from simstudy.cli.app import main

main()
