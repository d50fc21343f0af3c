"""`python -m jaxmonkey`."""

from jaxmonkey.cli import main

raise SystemExit(main())
