"""`python -m plumb_vio` is the `plumb-vio` command."""

import sys

from plumb_vio.cli import main

sys.exit(main())
