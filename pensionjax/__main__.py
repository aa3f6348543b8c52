"""`python -m pensionjax`."""

from pensionjax.cli import main

main()
