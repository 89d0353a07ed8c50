"""`python -m tbjax`."""

from tbjax.cli import main

raise SystemExit(main())
